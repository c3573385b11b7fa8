"""`jaxmatch train`."""

from argparse import Namespace

from jaxmatch.cli.display import announce, check_ending, print_model
from jaxmatch.io.model_file import load_model
from jaxmatch.study.retrain import retrain


def run(options: Namespace) -> None:
    if options.forward and options.network != "inverse":
        raise ValueError("--forward names the model to invert, so it needs --network inverse")
    check_ending(options.out, ".safetensors")
    announce("simulating the training data")
    retrain(
        options.kind,
        options.network,
        options.out,
        recipe=options.recipe,
        steps=options.steps,
        points=options.points,
        forward=options.forward,
    )
    print_model(load_model(options.out))
    print(f"wrote {options.out}; the checkpoints beside it can be deleted")
