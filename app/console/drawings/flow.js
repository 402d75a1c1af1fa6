// The model as people think of it: steps, and how often orders go from one to the next.

const ROUNDS = 200;
const COMMON = 0.1; // passages an order
const MOST_OTHERS = 5;

/**
 * Choices become the shares on the arrows, and a learned wait becomes a part of the step that it is for.
 * Arrows pass over the steps that are `skipped`.
 */
export function flowOf({ nodes, edges }, skipped = []) {
  // How often a timer expires is not known beforehand, so the way to it has no share.
  const expiries = nodes
    .filter(({ type }) => type === "timer")
    .map(({ id, attached_to }) => ({ from: attached_to[0], to: id, probability: 0 }));
  const leaving = Map.groupBy([...edges, ...expiries], (edge) => edge.from);
  const isHidden = (node) =>
    skipped.includes(node.id) ||
    node.type === "exclusive" ||
    node.type === "timer" ||
    (node.type === "delay" && node.id.startsWith("wait for "));
  const hidden = new Set(nodes.filter(isHidden).map(({ id }) => id));
  const chance = (edge) => edge.probability ?? 1;

  /** The shown steps that an order comes to next, with their chances. */
  function after(id) {
    const reached = new Map();
    let front = new Map([[id, 1]]);
    for (let round = 0; front.size && round < ROUNDS; round++) {
      const next = new Map();
      for (const [from, share] of front) {
        for (const edge of leaving.get(from) ?? []) {
          const into = hidden.has(edge.to) ? next : reached;
          into.set(edge.to, (into.get(edge.to) ?? 0) + share * chance(edge));
        }
      }
      front = next;
    }
    return [...reached].sort((a, b) => b[1] - a[1]);
  }

  const steps = nodes.filter((node) => !isHidden(node));
  const arrows = steps.flatMap(({ id }) => after(id).map(([to, share]) => ({ from: id, to, share })));
  const visits = visitsOf(
    steps,
    arrows,
    Map.groupBy(edges, (edge) => edge.to),
  );
  for (const arrow of arrows) arrow.weight = visits.get(arrow.from) * arrow.share;
  const hosts = new Map([...hidden].map((id) => [id, after(id)[0]?.[0]]));
  return {
    steps,
    visits,
    arrows: arrows.sort((a, b) => b.weight - a.weight),
    stepOf: (id) => hosts.get(id) ?? id,
  };
}

function visitsOf(steps, arrows, entering) {
  const into = Map.groupBy(arrows, (arrow) => arrow.to);
  const visits = new Map(steps.map(({ id, type }) => [id, Number(type === "start")]));
  for (let round = 0; round < ROUNDS; round++) {
    for (const { id, type } of steps.filter((step) => into.has(step.id))) {
      const total = into.get(id).reduce((sum, { from, share }) => sum + visits.get(from) * share, 0);
      visits.set(id, type === "parallel" ? total / entering.get(id).length : total);
    }
  }
  return visits;
}

/** The arrows that give every step a way in from the start and a way on, and the commonest of the others. */
export function mainArrows({ steps, arrows }) {
  const kept = new Set(arrows.filter(({ from, to, weight }) => from === to && weight >= COMMON));
  const reached = new Set(steps.filter(({ type }) => type === "start").map(({ id }) => id));
  for (let arrow; (arrow = arrows.find(({ from, to }) => reached.has(from) && !reached.has(to)));) {
    kept.add(arrow);
    reached.add(arrow.to);
  }
  for (const { id } of steps) kept.add(arrows.find(({ from, to }) => from === id && to !== id));
  const parallel = new Set(steps.filter(({ type }) => type === "parallel").map(({ id }) => id));
  const others = arrows.filter((arrow) => !kept.has(arrow) && arrow.weight >= COMMON).slice(0, MOST_OTHERS);
  return arrows.filter((arrow) => kept.has(arrow) || others.includes(arrow) || parallel.has(arrow.from));
}

/** Each arrow to an end gets an end of its own, so that no early way out has to cross the whole drawing. */
export function withOwnEnds(steps, arrows) {
  const ends = new Set(steps.filter(({ type }) => type === "end").map(({ id }) => id));
  const split = arrows.map((arrow) => (ends.has(arrow.to) ? { ...arrow, to: Symbol("end") } : arrow));
  const own = split.filter(({ to }) => typeof to === "symbol").map(({ to }) => ({ id: to, type: "end" }));
  return { steps: [...steps.filter(({ id }) => !ends.has(id)), ...own], arrows: split };
}
