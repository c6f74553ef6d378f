"""/metrics, for Prometheus."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from starlette.responses import Response

from app.catalog.repositories.job_queue import State
from app.metrics import Meter
from app.services.monitoring import status
from app.services.monitoring.status import Totals
from app.services.preservation.copies import Lag
from app.web.context import Call
from app.web.middleware.access_log import BUCKETS
from app.web.routes import Route, answer

# The meter's name for each counter, and Prometheus's, with its meaning and its labels.
_COUNTERS = {
    "http": ("http_requests", "HTTP requests", ["group", "status"]),
    "dimse": ("dimse_requests", "DIMSE requests", ["service"]),
    "associations": ("associations", "Incoming associations", ["result"]),
    "received": ("instances_received", "Objects sent to this node", ["result"]),
}


@dataclass(frozen=True)
class _Collector:
    meter: Meter
    totals: Totals
    lags: Sequence[Lag]

    def collect(self) -> Iterator[Metric]:
        for key, (name, meaning, labels) in _COUNTERS.items():
            counter = CounterMetricFamily(f"filmroom_{name}", meaning, labels=labels)
            for values, count in self.meter.totals(key).items():
                counter.add_metric(values, count)
            yield counter
        yield self._durations()
        totals = self.totals
        for name, meaning, value in (
            ("studies", "Studies held", totals.studies),
            ("instances", "Instances held in studies", totals.instances),
            ("open_qa_items", "QA items that wait for a person", totals.open_qa_items),
            ("verify_faults", "Faults that the last verify found and left", totals.verify_faults),
            ("disk_free_bytes", "Free space in the data folder", totals.disk_free_bytes),
        ):
            yield GaugeMetricFamily(f"filmroom_{name}", meaning, value)
        jobs = GaugeMetricFamily("filmroom_jobs", "Jobs", labels=["state"])
        for state in State:
            jobs.add_metric([state], totals.jobs.get(state, 0))
        yield jobs
        for name, field, meaning in (
            ("copy_lag_seconds", "seconds", "How long the oldest change has waited to be copied"),
            ("copy_backlog", "backlog", "Changes and journal entries that wait to be copied"),
        ):
            gauge = GaugeMetricFamily(f"filmroom_{name}", meaning, labels=["copy"])
            for lag in self.lags:
                gauge.add_metric([lag.copy], getattr(lag, field))
            yield gauge

    def _durations(self) -> Metric:
        durations = HistogramMetricFamily(
            "filmroom_http_request_seconds", "Time to the last byte", labels=["group"]
        )
        counts, bounds = self.meter.totals("http_bucket"), [*map(str, BUCKETS), "+Inf"]
        for (group,), seconds in self.meter.totals("http_seconds").items():
            within = accumulate(counts.get((group, str(n)), 0) for n in range(len(bounds)))
            durations.add_metric([group], list(zip(bounds, within, strict=True)), seconds)
        return durations


def metrics(call: Call) -> Response:
    """Counters are the sums over this node's workers since it started."""
    archive, caller = call.archive, call.caller
    lags = status.lag_of_copies(archive, caller)
    collector = _Collector(archive.meter, status.totals(archive, caller), lags)
    return Response(generate_latest(collector), media_type=CONTENT_TYPE_PLAIN_0_0_4)


ROUTE = Route(
    "GET",
    "/metrics",
    metrics,
    "Get metrics",
    "Operations",
    {200: answer("The metrics.", "text/plain")},
    role="reader",
)
