"""classify and the other stationarity tests, in the user's terms."""
