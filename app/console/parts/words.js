// Numbers, durations and instants as people say them. Every instant is shown in the twin's time zone.

export const [MINUTE, HOUR, DAY] = [60, 3600, 86400];
const NONE = "–";
let timeZone = "UTC";

export const useTimeZone = (name) => (timeZone = name);

export const zone = () => (timeZone === "UTC" ? "UTC" : `${timeZone.replaceAll("_", " ")} time`);

export function number(value, digits = Math.abs(value) >= 100 ? 0 : Math.abs(value) >= 1 ? 1 : 2) {
  if (value == null) return NONE;
  return value
    .toLocaleString("en-GB", { maximumFractionDigits: digits, signDisplay: "negative" })
    .replace("-", "−");
}

export const percent = (share, digits = 0) => (share == null ? NONE : `${number(100 * share, digits)}%`);
export const points = (share) => `${number(100 * share)} points`;
export const count = (n, noun) => `${number(n)} ${noun}${number(n) === "1" ? "" : "s"}`;
export const signed = (value, say = number) =>
  (value > 0 && /[1-9]/.test(say(value)) ? "+" : "") + say(value);
export const range = ({ low, high }, say = number) => (low == null ? NONE : `${say(low)} to ${say(high)}`);
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const spoken = (name) => capital(name.replaceAll("_", " "));
export const sentence = (text) => capital(text) + (/[.?!]$/.test(text) ? "" : ".");

/** The unit that suits so many seconds: its name and its size. */
export function unitFor(seconds) {
  const size = Math.abs(seconds);
  if (size >= 2 * DAY) return ["day", DAY];
  return size >= 90 * MINUTE ? ["hour", HOUR] : size >= 90 ? ["minute", MINUTE] : ["second", 1];
}

export function duration(seconds) {
  if (seconds == null) return NONE;
  const [unit, size] = unitFor(seconds);
  return count(size < HOUR ? Math.round(seconds / size) : seconds / size, unit);
}

export const secondsBetween = (from, to) => (new Date(to) - new Date(from)) / 1000;
export const ago = (at) =>
  secondsBetween(at, Date.now()) < 90 ? "just now" : `${duration(secondsBetween(at, Date.now()))} ago`;

const formats = new Map();
function partsOf(at, length) {
  const [key, two] = [`${timeZone} ${length}`, "2-digit"];
  const names = length ? { weekday: length, month: length, day: "numeric" } : { month: two, day: two };
  const clock = { year: "numeric", hour: two, minute: two, second: two, hourCycle: "h23" };
  if (!formats.has(key)) formats.set(key, new Intl.DateTimeFormat("en-GB", { timeZone, ...names, ...clock }));
  return Object.fromEntries(
    formats
      .get(key)
      .formatToParts(new Date(at))
      .map(({ type, value }) => [type, value]),
  );
}

/** Such as "Tue 22 Dec, 14:35". The year is said unless it is this one. */
export function instant(at, length = "short") {
  if (at == null) return NONE;
  const { weekday, day, month, year, hour, minute } = partsOf(at, length);
  return `${weekday} ${day} ${month}${year === partsOf(Date.now()).year ? "" : ` ${year}`}, ${hour}:${minute}`;
}

/** The day of an instant, for a twin that knows no times of day. */
export function dayOf(at, length = "short") {
  return instant(at, length).replace(/, \d+:\d+$/, "");
}

/** What the twin's clocks show at an instant. Charts take this, as they know no time zones. */
export function wallClock(at) {
  const { year, month, day, hour, minute, second } = partsOf(at);
  return `${year}-${month}-${day}T${hour}:${minute}:${second}`;
}

/** The instant at which the twin's clocks show this time. The second round allows for a change of the clocks. */
export function fromWallClock(shown) {
  const wanted = Date.parse(`${shown}Z`);
  const closer = (guess) => guess + wanted - Date.parse(`${wallClock(guess)}Z`);
  return new Date(closer(closer(wanted))).toISOString();
}

/** An edge out of a gateway in the user's activities, past the gateways and waits that discovery put between. */
export function routeIn({ nodes, edges }, gateway, target) {
  const node = new Map(nodes.map((each) => [each.id, each]));
  const isOwn = ({ type, id, name }) =>
    ["task", "start", "end"].includes(type) || (type === "delay" && (name || !id.startsWith("wait for ")));
  const reached = (id, near, far, seen = new Set()) => {
    if (seen.has(id)) return [];
    if (isOwn(node.get(id))) return [node.get(id).name ?? id];
    seen.add(id);
    return edges.filter((edge) => edge[near] === id).flatMap((edge) => reached(edge[far], near, far, seen));
  };
  const said = (names) => [...new Set(names)].join(" or ");
  return `${node.get(gateway).name ?? said(reached(gateway, "to", "from"))} to ${said(reached(target, "from", "to"))}`;
}

/** Looks up what the model calls a node or an agent. */
export function namesIn(things) {
  const names = new Map(things.map(({ id, name }) => [id, name ?? id]));
  return (id) => names.get(id) ?? id;
}
