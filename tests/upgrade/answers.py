"""Reads every GET route of a service, and says what a later answer has lost of an earlier one."""

import csv
import io
import json
import math
import re
from collections import Counter
from itertools import product
from xml.etree import ElementTree

import httpx

# These describe the running processes, and nothing that is stored.
_UNSTORED = {"/health/live", "/health/ready", "/metrics", "/v1/mqtt"}


def read_everything(client, values, more_urls):
    """Answers by URL. The routes are the service's own list, with `values` for the names in their paths."""
    paths = client.get("/openapi.json").json()["paths"]
    answers = {}
    for route in sorted({route for route, methods in paths.items() if "get" in methods} - _UNSTORED):
        names = re.findall(r"{(\w+)}", route)
        choices = product(*(values[name] for name in names))
        urls = [route.format(**dict(zip(names, choice, strict=True))) for choice in choices]
        found = {page: answer for url in urls for page, answer in _pages(client, url)}
        assert found, f"nothing was stored that GET {route} shows"
        answers |= found
    return answers | {url: content_of(client.get(url).raise_for_status()) for url in more_urls}


def _pages(client, url):
    while (response := client.get(url)).is_success:
        yield url, (content := content_of(response))
        if not (isinstance(content, dict) and content.get("next_cursor")):
            return
        url = str(httpx.URL(url).copy_set_param("cursor", content["next_cursor"]))


def content_of(response):
    """As dictionaries and lists, so that a new field, column or element is no loss."""
    media_type = response.headers["content-type"]
    if "json" in media_type:
        return response.json()
    if "csv" in media_type:
        return list(csv.DictReader(io.StringIO(response.text)))
    if "xml" in media_type:
        return Counter(_xml_facts(ElementTree.fromstring(response.content)))
    return response.content


def _xml_facts(element, parent=""):
    path = f"{parent}/{element.tag}"
    if element.tag.endswith(("}Bounds", "}waypoint")):  # an export lays its diagram out anew
        return
    if not element.tag.endswith("}BPMNPlane"):  # with lanes it shows a collaboration, not the bare process
        yield from (f"{path}@{name}={value}" for name, value in element.items())
    if text := (element.text or "").strip():
        yield from _json_facts(json.loads(text), path) if text.startswith("{") else [f"{path}={text}"]
    for child in element:
        yield from _xml_facts(child, path)


def _json_facts(value, path):
    if isinstance(value, dict | list):
        for key, member in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _json_facts(member, f"{path}.{key}")
    else:
        yield f"{path}={value!r}"


def losses(old, new, place=""):
    """Nothing if `new` contains `old`. An object may gain fields, and an answer may gain warnings."""
    if isinstance(old, Counter) and isinstance(new, Counter):
        yield from (f"{place} lost {fact}" for fact in old - new)
    elif isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            yield from losses(value, new[key], f"{place}.{key}") if key in new else [f"{place}.{key} is gone"]
    elif isinstance(old, list) and isinstance(new, list):
        if place.endswith(".warnings"):
            yield from (f"{place} lost {warning!r}" for warning in old if warning not in new)
        elif len(old) != len(new):
            yield f"{place} had {len(old)} entries, and has {len(new)}"
        else:
            for index, (was, now) in enumerate(zip(old, new, strict=True)):
                yield from losses(was, now, f"{place}[{index}]")
    elif "format=ocel" in place and isinstance(old, float):
        # The first release wrote numbers where the standard's schema wants strings.
        yield from losses(str(old), new, place)
    elif old != new and not (isinstance(old, float) and isinstance(new, float) and math.isclose(old, new)):
        yield f"{place} was {old!r:.200}, and is {new!r:.200}"
