"""Users' data, their calendars and their labels."""
