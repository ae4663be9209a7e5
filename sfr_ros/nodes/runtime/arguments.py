"""What a node's command line says that rclpy does not pass on."""

import os

from sfr_ros.formats.rig.parameter_file import Sections, matches, read_sections
from sfr_ros.formats.rig.sections import check_names, check_sections


def parameter_files(argv: list[str]) -> dict[str, Sections]:
    """Read each ``--params-file``."""
    pairs = zip(argv, argv[1:], strict=False)
    return {path: read_sections(path) for flag, path in pairs if flag == "--params-file"}


def setting_folders(argv: list[str], node: str, role: str) -> dict[str, str]:
    """Check the names on the command line, and return the folder of the file that set each."""
    files = parameter_files(argv)
    folders = {}
    for flag, argument in zip(argv, argv[1:], strict=False):
        if flag == "--params-file":
            check_sections(files[argument], argument, node, role)
            folder = os.path.dirname(os.path.abspath(argument))
            for pattern, values in files[argument].items():
                if matches(pattern, node):
                    folders.update(dict.fromkeys(values, folder))
        elif flag in ("-p", "--param"):
            only_for, _, name = argument.partition(":=")[0].rpartition(":")
            if only_for not in ("", node.rpartition("/")[2]):
                continue
            check_names([name], "The command line", own=bool(only_for))
            folders.pop(name, None)
    return folders
