"""A store behind a web server on this machine."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from click.testing import CliRunner

from whl_dask import gc, list_results, open_dataframe, open_store, read_protein, verify
from whl_dask.cli import main
from whl_dask.errors import StoreError


@pytest.fixture
def serve(store, root):
    """Gives the store's URL. `absent` answers for folders and missing files, unless it is None."""
    servers = []

    def start(absent, broken="\0"):
        class Handler(SimpleHTTPRequestHandler):
            def list_directory(self, path):
                return self.send_error(404) if absent else super().list_directory(path)

            def send_error(self, code, *details):
                super().send_error(absent or code)

            def do_GET(self):
                super().send_error(500) if broken in self.path else super().do_GET()

            def log_message(self, *details):
                pass

        class Server(ThreadingHTTPServer):
            request_queue_size = 128

        server = Server(("127.0.0.1", 0), partial(Handler, directory=root.parent))
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        servers.append(server)
        return f"http://127.0.0.1:{server.server_port}/{root.name}"

    for number in range(1, 11):
        store.publish(("a", number, 7), ("b", 2, 3))
    gc(root, keep=2)
    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture
def root(tmp_path):
    return tmp_path / "store"


@pytest.mark.parametrize("absent", [None, 403, 404])
def test_it_opens_with_or_without_listings(serve, root, absent):
    url = serve(absent)
    assert open_store(url).load().identical(open_store(root).load())
    assert open_store(url, open_store(root, 9).attrs["created"]).attrs["version"] == 9
    assert read_protein(url, "a").b_factor.values.tolist() == [10] * 7
    assert len(open_dataframe(url).compute(scheduler="synchronous")) == 10
    assert CliRunner().invoke(main, ["info", url]).exit_code == 0
    with pytest.raises(StoreError, match=r"version 2 .* was removed by gc"):
        open_store(url, 2)
    with pytest.raises(StoreError, match="there is no store at"):
        open_store(f"{url}-misspelt")


def test_what_needs_listings_or_writes_says_what_to_open(serve):
    assert verify(serve(None)).ok
    for use in (verify, list_results, gc):
        with pytest.raises(StoreError, match="own folder or bucket"):
            use(serve(404))


def test_a_failing_server_never_passes_an_old_version_for_the_newest(serve):
    with pytest.raises(StoreError, match="500"):
        open_store(serve(404, broken="000010.json"))
    with pytest.raises(StoreError, match="answers for files that it does not have"):
        open_store(serve(200))
