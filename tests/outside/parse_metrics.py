"""Reads a scrape with Prometheus's own strict parser, and prints each family with its type."""

import sys
from pathlib import Path

from prometheus_client.openmetrics.parser import text_string_to_metric_families

for family in text_string_to_metric_families(Path(sys.argv[1]).read_text()):  # type: ignore[no-untyped-call]
    print(family.name, family.type)
