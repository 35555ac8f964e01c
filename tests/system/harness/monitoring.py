"""What scripts and Prometheus see, and the page that describes it."""

import re
import urllib.request

from .machine import PROJECT
from .waiting import PATIENCE

DOCUMENTED = (PROJECT / "docs" / "control.md").read_text()


def keys_in(value):
    if isinstance(value, dict):
        return set(value).union(*map(keys_in, value.values()))
    return set().union(*map(keys_in, value)) if isinstance(value, list) else set()


def undocumented_keys(reply):
    return [key for key in keys_in(reply) if not re.search(f'[`"]{key}[`"]', DOCUMENTED)]


def scrape(array, path="/metrics"):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{array.status()['metrics']}{path}", timeout=PATIENCE) as page:
        return page.read().decode()
