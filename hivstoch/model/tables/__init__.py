"""Schedules from CSV files and workbooks."""
