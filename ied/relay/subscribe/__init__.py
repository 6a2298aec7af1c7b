"""From frames to aligned samples: match streams, order them by smpCnt, and judge quality and sync."""
