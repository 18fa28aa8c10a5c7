"""What `xevmiss demo` simulates and draws."""
