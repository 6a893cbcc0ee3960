"""Tasks on a cluster of real processes."""

from whl_dask.jobs.tasks import map_unordered


def test_the_client_does_not_keep_the_files_that_it_has_sent(cluster, monkeypatch):
    monkeypatch.setattr("whl_dask.jobs.pool._MOST_PER_THREAD", 4)  # no backlog for scaling up
    files = [b"x" * size for size in range(100)]
    assert sum(size for _, size in map_unordered(cluster.client, "size", len, files)) == 4950
    kept = [each for batch in cluster.client.scheduler_comm.recent_message_log for each in batch]
    # At most the tasks that can be under way at once: four for each of the two workers.
    assert sum(message["op"] == "update-graph" for message in kept) <= 8
