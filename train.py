"""Train one run or a sweep: `python train.py problem=lqr dim=200`. See docs/configuration.md."""

from hjb_ac.cli.train import main

if __name__ == "__main__":
    main()
