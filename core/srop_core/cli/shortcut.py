"""`srop shortcut`: an entry in the menu and on the desktop, for this user alone."""

import argparse

from srop_core.installing import shortcuts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--remove", action="store_true", help="take the entries away again")


def run(args: argparse.Namespace) -> int:
    verb, paths = ("Removed", shortcuts.remove()) if args.remove else ("Made", shortcuts.add())
    print("\n".join(f"{verb} {path}" for path in paths) or "There was no entry to remove.")
    return 0
