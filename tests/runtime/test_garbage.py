import gc
import subprocess
import sys

import pytest

from jaxcred.runtime.garbage import collector_paused


def test_the_collector_comes_back_after_an_error():
    with pytest.raises(KeyError), collector_paused():
        assert not gc.isenabled()
        raise KeyError
    assert gc.isenabled()


@pytest.mark.parametrize(("setting", "expected"), [("enable", "True"), ("disable", "False")])
def test_importing_leaves_the_collector_as_the_user_set_it(setting, expected):
    program = f"import gc; gc.{setting}(); import jaxcred; print(gc.isenabled())"
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.strip() == expected
