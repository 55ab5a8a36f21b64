import inspect
import subprocess
import sys

import pyroverma as pv


def test_signatures_name_the_options():
    for fn in (pv.estimate, pv.compare, pv.check_constraints):
        parameters = inspect.signature(fn).parameters
        assert (parameters["method"].default, parameters["policies"].default) == ("verma", None)


def test_the_command_line_starts_without_torch():
    code = "import sys, pyroverma.cli; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
