from concurrent.futures import ThreadPoolExecutor

from backbone.purging.purges import Purge, Record, Scope
from edge.purging.journal import Journal

RECORDS = [Record(n + 1, n, (Purge(Scope.URL, b"/a.test/\xff \n%d" % n),)) for n in range(60)]


def test_several_writers_of_the_same_records_make_one_journal(tmp_path):
    def write(_):
        for record in RECORDS:
            Journal(tmp_path).append([record], sync=False)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, range(3)))
    assert Journal(tmp_path).load() == RECORDS


def test_it_stays_bounded_and_keeps_the_newest_records(tmp_path):
    journal = Journal(tmp_path, max_bytes=1000)
    for record in RECORDS:
        journal.append([record], sync=False)
        assert journal.path.stat().st_size <= 1000
    kept = journal.load()
    assert len(kept) > 5
    assert kept == RECORDS[-len(kept) :]
