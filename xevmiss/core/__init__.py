"""What every stage shares: messages, CF metadata, statuses, threads and compilation."""
