"""`srop doctor`: whether this installation works, and the cure if it does not."""

import argparse
import json
import platform
import sys
from dataclasses import asdict

from srop_core.installing.checks import all_checks
from srop_core.version import __version__


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> int:
    about = {
        "version": __version__,
        "python": platform.python_version(),
        "platform": platform.platform(),
        "executable": sys.executable,
    }
    checks = all_checks()
    broken = [check.name for check in checks if check.status == "broken"]
    if args.json:
        print(json.dumps({"ok": not broken, **about, "checks": [asdict(check) for check in checks]}))
    else:
        print("SROP {version} with Python {python} on {platform}\n{executable}\n".format_map(about))
        for check in checks:
            print(f"{check.status:<8}{check.name:<15}{check.text}")
        print(f"\nBroken: {', '.join(broken)}." if broken else "\nNothing is broken.")
    return int(bool(broken))
