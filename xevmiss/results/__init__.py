"""What can be had from a fit, fresh or reopened."""
