"""Connects the stationarity tests to Pyomo models: reads their input and writes their reports."""
