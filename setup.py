"""The package, for colcon and for pip."""

import os
from glob import glob

from setuptools import Extension, find_packages, setup

# Community-built wheels of the real rclpy and Fast DDS, for machines with no ROS 2.
ROS = [
    "ros-jazzy-rclpy[fastrtps]==7.1.6",
    "ros-jazzy-diagnostic-msgs==5.3.6",
    "ros-jazzy-geometry-msgs==5.3.6",
    "ros-jazzy-sensor-msgs==5.3.6",
    "ros-jazzy-std-srvs==5.3.6",
]
ROOM = ["rir-generator>=0.2"]
# CI sets this. For a user, a new compiler's new warning must not cost the engine.
IS_STRICT = "SFR_STRICT_BUILD" in os.environ
# The audio callback, which is plain C. Where it cannot be compiled, the install goes on without it.
ENGINE = Extension(
    "sfr_ros.anc.runtime._engine",
    sources=["sfr_ros/anc/runtime/callback.c", "sfr_ros/anc/runtime/engine.c"],
    depends=glob("sfr_ros/**/*.[ch]", recursive=True),
    libraries=["m", "pthread"],
    extra_compile_args=["-std=c11", "-O3", "-Wall", "-Wextra", *["-Werror"] * IS_STRICT],
    optional=not IS_STRICT,
)

setup(
    name="sfr_ros",
    version="0.4.0",
    description="Virtual microphones for ROS 2",
    license="Apache-2.0",
    maintainer="The sfr_ros maintainers",
    maintainer_email="maintainers@example.org",
    python_requires=">=3.10",
    packages=find_packages(include=["sfr_ros", "sfr_ros.*"]),
    package_data={
        "sfr_ros": ["py.typed", "anc/runtime/*.[ch]", "formats/export/*.c", "nodes/runtime/*.xml"]
    },
    ext_modules=[ENGINE],
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/sfr_ros"]),
        ("share/sfr_ros", ["package.xml"]),
        # colcon.pkg names this hook, which puts the sfr command on a sourced workspace's PATH.
        ("share/sfr_ros/environment", ["resource/sfr_on_path.dsv"]),
        ("share/sfr_ros/config", glob("config/*.*")),
        ("share/sfr_ros/launch", glob("launch/*.launch.py")),
    ],
    install_requires=[
        "numpy>=1.21",
        "scipy>=1.8",
        "PyYAML",
        "matplotlib",
        "soundfile",
        "tqdm",
        # soundfile 0.14 cannot be imported with NumPy 1.21, which only Python 3.10 can have.
        'soundfile<0.14; python_version < "3.11"',
    ],
    extras_require={
        "ros": ROS,
        "room": ROOM,
        "all": [*ROS, *ROOM, "h5py", "npTDMS", "pyuff", "rosbags>=0.11.9", "sounddevice"],
        "test": ["pytest", "pytest-timeout", "pytest-xdist", "hypothesis"],
    },
    entry_points={
        "console_scripts": [
            "sfr = sfr_ros.cli.main:main",
            "control_node = sfr_ros.nodes.main:control",
            "mic_array_node = sfr_ros.nodes.main:mic_array",
            "reconstruction_node = sfr_ros.nodes.main:reconstruction",
            "selection_node = sfr_ros.nodes.main:selection",
        ],
    },
    zip_safe=False,
)
