import json
import re
from urllib.parse import urlsplit

from tests.deploy.manifests import SECRETS, render
from tests.deploy.rehearsal import Cluster
from tests.support import wait_for
from tests.support.lab import Lab


def fetch(cluster, url, *dig_options):
    """The head and the body, from the address that the network's name server gives."""
    parts = urlsplit(url)
    address = wait_for(lambda: cluster.resolve(parts.hostname, *dig_options))[0]
    return cluster.curl("-i", "--connect-to", f"::{address}:", url)


def test_the_demo_serves_scales_and_drains(tmp_path):
    manifests = render("demo", dask=True)
    site, name = manifests.config.site_url("demo.cdn.localhost"), "demo.cdn.localhost.g.cdn.localhost"
    with Lab(tmp_path) as lab:
        cluster = Cluster(lab, manifests)
        cluster.run(*(workload for workload in manifests.workloads if workload != "load"))
        page = fetch(cluster, f"{site}/")
        assert page.startswith("HTTP/1.1 200"), lab.logs()
        stylesheet = re.search(r'http://a\d+\.g\.cdn\.localhost:8080/[^"]+\.css', page)[0]
        assert fetch(cluster, stylesheet, "+tcp").startswith("HTTP/1.1 200")
        assert "edge-0; hit" in fetch(cluster, stylesheet)
        ping = f"exec 3<>/dev/tcp/{cluster.address_of('redis')}/6379; echo PING >&3; head -1 <&3"
        assert "NOAUTH" in cluster.client.run("bash", "-c", ping)

        cluster.run("edge")
        first, second = cluster.pods["edge-0"], cluster.pods["edge-1"]
        wait_for(lambda: sorted(cluster.resolve(name)) == sorted([first.address, second.address]))
        load = cluster.add("load")
        load.prepare()
        load.start("--duration=1")
        api = f"http://{cluster.address_of('controller')}:8280/api/v1/edges"
        token = f"Authorization: Bearer {SECRETS['EDGEWARD_TOKEN']}"
        wait_for(
            lambda: (
                [edge["name"] for edge in json.loads(cluster.curl("-H", token, api))["edges"]]
                == ["edge-0", "edge-1"]
            )
        )
        assert load.process.wait(30) == 0, lab.logs()

        second.process.terminate()
        wait_for(lambda: not second.passes("readinessProbe"))
        wait_for(lambda: cluster.resolve(name) == [first.address])
        assert second.passes("livenessProbe")
        assert cluster.curl("-i", "--connect-to", f"::{second.address}:", stylesheet).startswith(
            "HTTP/1.1 200"
        )
        scheduler_log = tmp_path / "dask-scheduler-0.log"
        wait_for(
            lambda: all(text in scheduler_log.read_text() for text in ("Register worker", "Receive client"))
        )
        for pod in cluster.pods:
            assert "Traceback" not in (tmp_path / f"{pod}.log").read_text(), lab.logs()


def test_each_region_is_served_by_its_own_edges(tmp_path):
    manifests = render("regions")
    with Lab(tmp_path) as lab:
        cluster = Cluster(lab, manifests)
        cluster.run(*manifests.workloads)
        for subnet, edge in (("192.0.2.0/24", "edge-eu-0"), ("198.51.100.0/24", "edge-us-0")):
            name, address = "www.example.com.g.cdn.example.net", cluster.pods[edge].address
            wait_for(lambda: cluster.resolve(name, f"+subnet={subnet}") == [address])  # noqa: B023
            page = cluster.curl("-i", "--connect-to", f"::{address}:", "http://www.example.com/")
            assert page.startswith("HTTP/1.1 200") and ".g.cdn.example.net/" in page, lab.logs()
        assert "Traceback" not in lab.logs()
