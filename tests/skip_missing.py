"""A pytest plugin for a stock JAX image: a test that needs a missing package is skipped.

Only `make test-gpu` loads it. Elsewhere a missing package is a failure.
"""

import re

import pytest

_MISSING = re.compile(r"^E +ModuleNotFoundError: (?!.*jecga)(.*)", re.MULTILINE)


def _skip_if_missing(report):
    if report.failed and (missing := _MISSING.search(report.longreprtext)):
        report.outcome, report.longrepr = "skipped", (report.fspath, 0, missing[1])
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _skip_if_missing((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _skip_if_missing((yield))
