"""Run `python train.py --help` for the settings. Installed, this is sbl-train."""

from unfolded_sbl.cli.train import main

if __name__ == "__main__":
    main()
