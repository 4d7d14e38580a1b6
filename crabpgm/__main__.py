"""`python -m crabpgm` is the `crabpgm` command."""

from crabpgm.cli.app import main

if __name__ == "__main__":
    main()
