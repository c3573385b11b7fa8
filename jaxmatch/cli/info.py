"""`jaxmatch info`."""

from argparse import Namespace

from jaxmatch.cli.display import print_model
from jaxmatch.io.model_file import load_model


def run(options: Namespace) -> None:
    print_model(load_model(options.model))
