"""The states given all the data, and draws of states and series."""
