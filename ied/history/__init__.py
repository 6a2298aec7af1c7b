"""What happened, for live operation and replay alike: trips and alarms, evidence, records and reports."""
