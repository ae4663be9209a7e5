import shutil
import subprocess
import sys

import pytest
from helpers import ROOT


@pytest.mark.parametrize("name", ["slices_under_faults", "local_profile", "live_card"])
def test_nodes_on_separate_hosts(tmp_path, name):
    pytest.importorskip("rclpy")
    from harness import Child

    if not all(map(shutil.which, ("unshare", "nsenter", "ip", "nft"))):
        pytest.skip("needs util-linux, iproute2 and nftables")
    if name == "live_card" and not all(map(shutil.which, ("ros2", "jackd"))):
        pytest.skip("needs jackd, the ros2 command and a sourced workspace with sfr_ros")
    if subprocess.run(
        ["unshare", "--net", "nft", "list", "ruleset"], capture_output=True, timeout=10
    ).returncode:
        pytest.skip("needs the privilege to make network namespaces")
    scenario = ROOT / "test" / "support" / "network_scenario.py"
    child = Child(["unshare", "--net", sys.executable, scenario, name, tmp_path], tmp_path / "log")
    assert child.ended(115) == 0, child.log
    print(child.log)
