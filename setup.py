"""Packaging for pip and for colcon. The name, version and maintainer come from package.xml."""

from pathlib import Path
from xml.etree import ElementTree

from setuptools import find_packages, setup

NAME = 'robust_perception'
MANIFEST = ElementTree.parse('package.xml')
# `colcon build --symlink-install` runs a link to this file, in a folder of its own.
REQUIREMENTS = Path(__file__).resolve().with_name('requirements.txt')
HAS_CPU_WHEEL = 'sys_platform == "linux" and platform_machine == "x86_64"'
HAS_NO_CPU_WHEEL = 'sys_platform != "linux" or platform_machine != "x86_64"'


def shared(folder: str) -> tuple[str, list[str]]:
    """The data_files entry that installs a folder's files where ROS looks for them."""
    return f'share/{NAME}/{folder}', sorted(str(path) for path in Path(folder).glob('*') if path.is_file())


setup(
    name=NAME,
    version=MANIFEST.findtext('version'),
    description=MANIFEST.findtext('description'),
    maintainer=MANIFEST.findtext('maintainer'),
    maintainer_email=MANIFEST.find('maintainer').get('email'),
    license=MANIFEST.findtext('license'),
    packages=find_packages(include=[NAME, f'{NAME}.*']),
    package_data={NAME: ['py.typed']},
    data_files=[
        ('share/ament_index/resource_index/packages', [f'resource/{NAME}']),
        (f'share/{NAME}', ['package.xml']),
        shared('launch'),
        shared('config'),
    ],
    python_requires='>=3.10',
    install_requires=[
        *(line for line in REQUIREMENTS.read_text().splitlines() if not line.startswith('#')),
        f'open3d-cpu>=0.18; {HAS_CPU_WHEEL}',
        f'open3d>=0.18; {HAS_NO_CPU_WHEEL}',
    ],
    extras_require={
        'bench': ['gtsam', 'kiss-icp', 'kiss-matcher', 'poselib', 'qdldl', 'rko-lio', 'small-gicp'],
        'dev': [
            'colcon-bash',
            'colcon-core',
            'colcon-ros',
            'laspy[lazrs]',
            'mypy==2.5.0',
            'opencv-python-headless>=4.5',
            'pye57',
            'pytest>=7',
            'pytest-xdist',
            'ruff==0.17.8',
            'types-PyYAML',
            'types-tqdm',
        ],
        'e57': ['pye57'],
        'images': ['opencv-python-headless>=4.5'],
        'las': ['laspy[lazrs]'],
        # `colcon test` picks pytest only when this extra names it.
        'test': ['pytest'],
    },
    entry_points={
        'console_scripts': [
            f'robust-perception = {NAME}.cli.main:main',
            f'image_matching_node = {NAME}.nodes.executables:image_matching',
            f'loop_closure_node = {NAME}.nodes.executables:loop_closure',
            f'mapping_node = {NAME}.nodes.executables:mapping',
            f'match_estimation_node = {NAME}.nodes.executables:match_estimation',
            f'place_matching_node = {NAME}.nodes.executables:place_matching',
            f'scan_registration_node = {NAME}.nodes.executables:scan_registration',
        ],
    },
    # numba caches compiled kernels beside their source files.
    zip_safe=False,
)
