"""Everything off the trip path: events, disturbance records, reports, the live page, metrics and MMS."""
