// Lays a directed graph out from left to right, in the manner of Sugiyama.

const [COLUMN_GAP, ROW_GAP, LANE_GAP, MARGIN, SWEEPS] = [30, 26, 12, 22, 12];

/**
 * `boxes` have an `id`, a `width` and a `height`, the first being the start; `arrows` come heaviest first.
 * A column holds places, each with the `x` and `y` of its centre: the boxes, and lanes for the arrows that pass by.
 * A route is an arrow with the places that it `passes`, from left to right.
 */
export function layOut(boxes, arrows) {
  const places = new Map(boxes.map((box) => [box.id, { ...box, before: [], after: [] }]));
  const { order, backward } = depthFirst([...places.keys()], arrows);
  const ends = (arrow) =>
    (backward.has(arrow) ? [arrow.to, arrow.from] : [arrow.from, arrow.to]).map((id) => places.get(id));
  const into = Map.groupBy(arrows.map(ends), ([, right]) => right);
  const columns = [];
  const settle = (place, column) => (columns[(place.column = column)] ??= []).push(place) && place;
  for (const place of order.map((id) => places.get(id))) {
    settle(place, Math.max(0, ...(into.get(place) ?? []).map(([left]) => left.column + 1)));
  }
  const routes = arrows.map((arrow) => {
    const [left, right] = ends(arrow);
    const lane = (_, step) => settle({ width: 0, height: 0, before: [], after: [] }, left.column + step + 1);
    const passes = [left, ...Array.from({ length: right.column - left.column - 1 }, lane), right];
    const pull = 0.02 + arrow.weight;
    passes.slice(1).forEach((place, index) => {
      place.before.push([passes[index], pull]);
      passes[index].after.push([place, pull]);
    });
    return { ...arrow, passes, backward: backward.has(arrow) };
  });
  spreadDown(columns);
  spreadAcross(columns);
  return { columns, routes };
}

/** An order in which every arrow points onward, but for those that close a loop. */
function depthFirst(ids, arrows) {
  const [leaving, seen, open] = [Map.groupBy(arrows, ({ from }) => from), new Set(), new Set()];
  const [order, backward] = [[], new Set()];
  function visit(id) {
    if (seen.has(id)) return;
    seen.add(id);
    open.add(id);
    for (const arrow of leaving.get(id) ?? []) open.has(arrow.to) ? backward.add(arrow) : visit(arrow.to);
    open.delete(id);
    order.unshift(id);
  }
  ids.forEach(visit);
  return { order, backward };
}

/** Sweeps to and fro, drawing each place to the level of its neighbours. */
function spreadDown(columns) {
  for (const column of columns) pack(column, () => 0);
  for (let sweep = 0; sweep <= SWEEPS; sweep++) {
    const side = sweep % 2 ? "after" : "before";
    for (const column of sweep % 2 ? columns.toReversed() : columns) {
      const wanted = new Map(
        column.map((place) => [place, mean(place[side].map(([{ y }, pull]) => [y, pull])) ?? place.y]),
      );
      column.sort((a, b) => wanted.get(a) - wanted.get(b));
      pack(column, (place) => wanted.get(place));
    }
  }
}

const total = (pairs) => pairs.reduce((sum, [, weight]) => sum + weight, 0);
const mean = (pairs) =>
  pairs.length ? pairs.reduce((sum, [value, weight]) => sum + value * weight, 0) / total(pairs) : null;

/** As near to the wanted levels as keeps the places apart. Those that would collide move as one block. */
function pack(column, wanted) {
  const [blocks, offsets] = [[], []];
  column.forEach((place, index) => {
    const above = column[index - 1];
    const gap =
      above?.height && place.height ? ROW_GAP : above?.height || place.height ? 1.5 * LANE_GAP : LANE_GAP;
    offsets.push(above ? offsets.at(-1) + (above.height + place.height) / 2 + gap : 0);
    blocks.push([[wanted(place) - offsets[index], total([...place.before, ...place.after]) || 1]]);
    while (blocks.length > 1 && mean(blocks.at(-2)) > mean(blocks.at(-1)))
      blocks.at(-2).push(...blocks.pop());
  });
  const levels = blocks.flatMap((block) => block.map(() => mean(block)));
  column.forEach((place, index) => (place.y = levels[index] + offsets[index]));
}

function spreadAcross(columns) {
  let left = 0;
  for (const column of columns) {
    const room = Math.max(...column.map(({ width }) => width));
    for (const place of column) Object.assign(place, { x: left + room / 2, room });
    const climb = Math.max(
      0,
      ...column.flatMap(({ y, after }) => after.map(([next]) => Math.abs(next.y - y))),
    );
    left += room + COLUMN_GAP + Math.min(climb / 8, COLUMN_GAP);
  }
}

/** Breaks a long layout into lines, as a text is. Each has its places, and the frame that holds them. */
export function inLines(columns, widest) {
  const [leftOf, rightOf] = [-1, 1].map(
    (side) =>
      ([{ x, room }]) =>
        x + side * (room / 2 + MARGIN),
  );
  const broken = (width) => {
    const lines = [[]];
    for (const column of columns) {
      const isSlim = column[0].room < MARGIN; // a lone end or gateway should not start a line
      if (lines.at(-1).length && !isSlim && rightOf(column) - leftOf(lines.at(-1)[0]) > width) lines.push([]);
      lines.at(-1).push(column);
    }
    return lines;
  };
  // As even as they can be without becoming more.
  let lines = broken(widest);
  for (
    let width = widest;
    lines.length > 1 && width > 0 && broken(width).length === lines.length;
    width -= COLUMN_GAP
  ) {
    lines = broken(width);
  }
  return lines.map((line) => {
    const places = line.flat();
    const top = Math.min(...places.map(({ y, height }) => y - height / 2)) - MARGIN;
    const bottom = Math.max(...places.map(({ y, height }) => y + height / 2)) + MARGIN;
    return {
      places,
      x: leftOf(line[0]),
      y: top,
      width: rightOf(line.at(-1)) - leftOf(line[0]),
      height: bottom - top,
    };
  });
}
