"""Schedules and stratified values from CSV files and workbooks."""
