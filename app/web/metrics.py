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
from app.web.context import RequestContext
from app.web.middleware.access_log import LATENCY_BUCKETS
from app.web.routes import Route, describe_response


@dataclass(frozen=True)
class _Counter:
    meter_key: str
    name: str
    """In Prometheus, after `filmroom_`."""
    meaning: str
    labels: Sequence[str]


_COUNTERS = (
    _Counter("http", "http_requests", "HTTP requests", ["group", "status"]),
    _Counter("dimse", "dimse_requests", "DIMSE requests", ["service"]),
    _Counter("associations", "associations", "Incoming associations", ["result"]),
    _Counter("received", "instances_received", "Objects sent to this node", ["result"]),
    _Counter("rendition_frames", "rendition_frames", "Frames that were read from renditions", []),
)


@dataclass(frozen=True)
class _Collector:
    meter: Meter
    totals: Totals
    lags: Sequence[Lag]

    def collect(self) -> Iterator[Metric]:
        yield from self._counters()
        yield self._durations()
        yield from self._holdings()
        yield self._jobs()
        yield from self._copies()

    def _counters(self) -> Iterator[Metric]:
        for counter in _COUNTERS:
            family = CounterMetricFamily(
                f"filmroom_{counter.name}", counter.meaning, labels=counter.labels
            )
            for label_values, count in self.meter.totals(counter.meter_key).items():
                family.add_metric(label_values, count)
            yield family

    def _durations(self) -> Metric:
        durations = HistogramMetricFamily(
            "filmroom_http_request_seconds", "Time to the last byte", labels=["group"]
        )
        counts = self.meter.totals("http_bucket")
        bounds = [*map(str, LATENCY_BUCKETS), "+Inf"]
        for (group,), seconds in self.meter.totals("http_seconds").items():
            per_bucket = [counts.get((group, str(bucket)), 0) for bucket in range(len(bounds))]
            cumulative = list(zip(bounds, accumulate(per_bucket), strict=True))
            durations.add_metric([group], cumulative, seconds)
        return durations

    def _holdings(self) -> Iterator[Metric]:
        totals = self.totals
        for name, meaning, value in (
            ("studies", "Studies held", totals.studies),
            ("instances", "Instances held in studies", totals.instances),
            ("open_qa_items", "QA items that wait for a person", totals.open_qa_items),
            ("verify_faults", "Faults that the last verify found and left", totals.verify_faults),
            ("disk_free_bytes", "Free space in the data folder", totals.disk_free_bytes),
        ):
            yield GaugeMetricFamily(f"filmroom_{name}", meaning, value)

    def _jobs(self) -> Metric:
        jobs = GaugeMetricFamily("filmroom_jobs", "Jobs", labels=["state"])
        for state in State:
            jobs.add_metric([state], self.totals.jobs.get(state, 0))
        return jobs

    def _copies(self) -> list[Metric]:
        seconds = GaugeMetricFamily(
            "filmroom_copy_lag_seconds",
            "How long the oldest change has waited to be copied",
            labels=["copy"],
        )
        backlog = GaugeMetricFamily(
            "filmroom_copy_backlog",
            "Changes and journal entries that wait to be copied",
            labels=["copy"],
        )
        for lag in self.lags:
            seconds.add_metric([lag.copy], lag.seconds)
            backlog.add_metric([lag.copy], lag.backlog)
        return [seconds, backlog]


def serve_metrics(context: RequestContext) -> Response:
    """Counters are the sums over this node's workers since it started."""
    archive, caller = context.archive, context.caller
    lags = status.lag_of_copies(archive, caller)
    collector = _Collector(archive.meter, status.totals(archive, caller), lags)
    return Response(generate_latest(collector), media_type=CONTENT_TYPE_PLAIN_0_0_4)


ROUTE = Route(
    "GET",
    "/metrics",
    serve_metrics,
    summary="Get metrics",
    tag="Operations",
    responses={
        200: describe_response(
            "The metrics.", content={"text/plain": {"schema": {"type": "string"}}}
        )
    },
    role="reader",
)
