"""Lists of solutions against enumeration, and conflicts against SCIP."""
