"""The tables and figures. `make help` lists the usual calls."""

from hjb_ac.cli.reproduce import main

if __name__ == "__main__":
    main()
