"""Installs one conda-forge package and what it needs. Usage: conda_install.py NAME=VERSION FOLDER."""

import asyncio
import sys

from rattler import VirtualPackage, install, solve


async def main(wanted, folder):
    records = await solve(["conda-forge"], [wanted], virtual_packages=VirtualPackage.detect())
    await install(records, folder, show_progress=False)


asyncio.run(main(*sys.argv[1:]))
