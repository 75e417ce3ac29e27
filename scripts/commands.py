"""Runs one sub-command of benchmark.py or validate.py."""

import argparse
import sys
from importlib import import_module
from typing import NoReturn


def dispatch(description: str, package: str, commands: dict[str, tuple[str, str]]) -> NoReturn:
    """Run the command that the first argument names, and exit with 1 if it returns False.

    `commands` maps each name to a "module.function" in `package`, and to a line of help. The
    function gets a parser, adds its own arguments and parses them. Only its module is imported,
    since some need optional libraries.
    """
    name = sys.argv.pop(1) if sys.argv[1:] else "--help"
    if name not in commands:
        lines = [f"  {command:15}{summary}" for command, (_, summary) in commands.items()]
        print(description, "Commands, each with its own --help:", *lines, sep="\n")
        sys.exit(0 if name in ("-h", "--help") else f"There is no command {name!r}.")
    module_name, function_name = commands[name][0].split(".")
    module = import_module(f"{package}.{module_name}")
    parser = argparse.ArgumentParser(
        prog=f"{sys.argv[0]} {name}",
        description=module.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    passed = getattr(module, function_name)(parser)
    sys.exit(0 if passed is None or passed else 1)


def names_and_overrides(words: list[str]) -> tuple[list[str], list[str]]:
    """Separate positional arguments such as `gmm` from overrides such as `chains=8`."""
    return [word for word in words if "=" not in word], [word for word in words if "=" in word]
