"""What can be asked of a fit, fresh or reopened: levels, rarity, intervals and tests."""
