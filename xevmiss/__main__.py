"""`python -m xevmiss` is the `xevmiss` command."""

from xevmiss.cli import main

if __name__ == "__main__":
    main(prog_name="xevmiss")
