"""`jaxmatch export`."""

from argparse import Namespace

from jaxmatch.cli.targets import describe_target, given_target, model_at_port
from jaxmatch.firmware import export
from jaxmatch.firmware.library import checked_library
from jaxmatch.firmware.sizes import compiled_sizes
from jaxmatch.firmware.source import table_bytes
from jaxmatch.measurements import Load

# Tables over this size take a compiler long, and dwarf the code.
_WORTH_COMPILING = 2_000_000


def run(options: Namespace) -> None:
    if not 0 < options.limit <= 1:
        raise ValueError(f"--limit is a |Gamma| above 0 and up to 1, got {options.limit:g}")
    target = given_target(options)
    if isinstance(target, Load):
        raise ValueError("the C has one fixed target: give a value such as 25-10j, not a file")
    model = model_at_port(options)
    library = checked_library(model, options.limit, options.tolerance, target or 0)
    export(library, options.out, options.name)

    source, tables = options.out / f"{options.name}.c", table_bytes(library)
    print(f"model:   {library.model.describe()}")
    if target:
        print(f"target:  {describe_target(target, options.port)}")
    print(f"tables:  {tables:,} bytes")
    if tables > _WORTH_COMPILING:
        print("flash:   about the same, which is more than most microcontrollers have")
    elif sizes := compiled_sizes(source):
        print(f"flash:   {sizes.flash:,} bytes with the code, for {sizes.chip}, without libm")
        print(f"RAM:     {sizes.variables + sizes.stack:,} bytes of stack at most, without libm")
    else:
        print("flash and RAM: not measured, which needs GCC 10 or later, such as arm-none-eabi-gcc")
    print(f"wrote {source} and its headers, and a self-test in {options.out / 'examples'}")
