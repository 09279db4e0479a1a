"""Experiments on simulated frames: the paper's, and one that finds the best defocus for a setup."""

from srop_core.errors import InputError
from srop_core.measure.studies.study import STUDIES, Options, Study
from srop_core.settings import Setup, SetupArrays


def plan(name: str, options: Options, setup: Setup | None = None, arrays: SetupArrays | None = None) -> Study:
    """The study `name`, ready to run. Only "defocus" uses the setup."""
    from srop_core.measure.studies import defocus, paper

    if name not in STUDIES:
        raise InputError(f"{name} is not a study: choose one of {', '.join(STUDIES)}.")
    if name != "defocus":
        return paper.planned(name, options)
    if setup is None:
        raise InputError("The defocus study is about your own optics: give a setup.")
    return defocus.defocus(options, setup, arrays or SetupArrays())
