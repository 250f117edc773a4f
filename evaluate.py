"""Run `python evaluate.py --help` for the settings. Installed, this is sbl-evaluate."""

from unfolded_sbl.cli.evaluate import main

if __name__ == "__main__":
    main()
