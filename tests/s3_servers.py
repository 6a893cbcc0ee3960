"""S3 servers on loopback: moto's imitation, and MinIO if it is installed."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager, suppress

import fsspec

_KEY = "testing-only"
SERVERS = ("moto", "minio")


def is_installed(name):
    return name == "moto" or bool(shutil.which(name))


@contextmanager
def serving(name, folder):
    """Start a server with an empty "bucket". Gives its variables, which are set meanwhile."""
    with _minio(folder) if name == "minio" else _moto() as port:
        variables = dict.fromkeys(
            ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"), f"http://127.0.0.1:{port}"
        )
        variables |= dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), _KEY)
        variables |= dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), os.devnull)
        variables |= {
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "no_proxy": "127.0.0.1",
        }
        before = dict(os.environ)
        os.environ.update(variables)
        try:
            fsspec.get_filesystem_class("s3").clear_instance_cache()
            with suppress(FileExistsError):  # moto's servers in one process share their buckets.
                fsspec.filesystem("s3").mkdir("bucket")
            yield variables
        finally:
            for key in variables:
                os.environ.pop(key) if key not in before else os.environ.update({key: before[key]})


@contextmanager
def _moto():
    import logging

    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    try:
        yield server.get_host_and_port()[1]
    finally:
        server.stop()


@contextmanager
def _minio(folder):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    settings = dict.fromkeys(("MINIO_ROOT_USER", "MINIO_ROOT_PASSWORD"), _KEY)
    # It would otherwise look for a newer release, and serve a console on every interface.
    settings |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off", "HOME": str(folder)}
    command = ["minio", "server", "--quiet", "--address", f"127.0.0.1:{port}", f"{folder}/minio"]
    with subprocess.Popen(command, env=os.environ | settings) as server:
        try:
            for _ in range(600):
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.1)
            yield port
        finally:
            server.kill()
