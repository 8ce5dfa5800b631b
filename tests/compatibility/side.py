"""A process of some version, which is driven by calls to its `Host`."""

import json
from functools import partial
from subprocess import PIPE


class Side:
    """Has the methods of the `Host` that runs in a process of the version."""

    def __init__(self, version):
        self._name = version.name
        self._process = version.start("-m", "tests.compatibility.host", stdin=PIPE, stdout=PIPE)

    def __repr__(self):
        return self._name

    def __getattr__(self, method):
        if method.startswith("_"):
            raise AttributeError(method)
        return partial(self._call, method)

    def close(self):
        self._process.kill()
        self._process.communicate()

    def _call(self, method, /, *arguments, **options):
        print(json.dumps([method, arguments, options]), file=self._process.stdin, flush=True)
        reply = self._process.stdout.readline()
        assert reply, f"{self} failed at {method}{arguments}: see its standard error"
        return json.loads(reply)
