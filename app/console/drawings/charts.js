// Charts, by plotly.js. It is large, so it is fetched only for the first of them.
import { h, put } from "../parts/dom.js";
import { problem } from "../parts/layout.js";

let loading;
function plotly() {
  loading ??= new Promise((resolve, reject) => {
    const onerror = () => {
      loading = null;
      reject(new Error("The chart could not be loaded."));
    };
    document.head.append(
      h("script", { src: "console/plotly.min.js", onload: () => resolve(window.Plotly), onerror }),
    );
  });
  return loading;
}

/** plotly.js reads some tags in its labels, so every name from a user must pass through here. */
export const plain = (text) =>
  String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
export const shorten = (text, most) => (text.length > most ? `${text.slice(0, most - 1).trimEnd()}…` : text);
export const hover = (...lines) => lines.filter(Boolean).map(plain).join("<br>");

const styleOf = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/** A colour of the style sheet, by the name of its variable. */
export function colour(name, opacity = 1) {
  const [red, green, blue] = styleOf(name)
    .match(/\w\w/g)
    .map((pair) => parseInt(pair, 16));
  return `rgba(${red}, ${green}, ${blue}, ${opacity})`;
}

export const seriesColour = (index, opacity) => colour(`series-${index % 6}`, opacity);

/** An upright line across the chart. */
export const rule = (x, name, dash = "solid") => ({
  type: "line",
  x0: x,
  x1: x,
  yref: "paper",
  y0: 0,
  y1: 1,
  line: { color: colour(name), width: 1.5, dash },
});

/** A row for each name, from the top down. Traces give the row's number as `y`. */
export const rowsNamed = (names, at = names.map((_, index) => index), rows = names.length) => ({
  tickvals: at,
  ticktext: names.map((name) => plain(shorten(name, innerWidth < 600 ? 16 : 32))),
  range: [rows - 0.5, -0.5],
  showgrid: false,
});

function themed({ x, y, height = 300, ...layout }) {
  const axis = ({ title, ...own } = {}) => ({
    title: { text: title, standoff: 10, font: { size: 12.5 } },
    gridcolor: colour("line", 0.7),
    zeroline: false,
    automargin: true,
    fixedrange: true,
    ticklabelstandoff: 6,
    ...own,
  });
  return {
    height,
    margin: { l: 8, r: 12, t: 8, b: 8 },
    paper_bgcolor: colour("card"),
    plot_bgcolor: colour("card"),
    font: { family: styleOf("font"), size: 12.5, color: colour("muted") },
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal" },
    hoverlabel: {
      bgcolor: colour("card"),
      bordercolor: colour("line"),
      font: { color: colour("ink") },
      align: "left",
    },
    xaxis: axis(x),
    yaxis: axis(y),
    ...layout,
  };
}

/** `description` is for those who cannot see the chart. */
export function chart(description, traces, layout) {
  const element = h("div", { class: "chart", role: "img", "aria-label": description });
  element.style.minHeight = `${layout.height ?? 300}px`;
  const draw = async () => {
    const library = await plotly();
    if (!element.isConnected) {
      watcher.disconnect();
      library.purge(element);
    } else if (element.clientWidth) {
      const sized = { ...themed(layout), width: element.clientWidth };
      await library.react(element, traces, sized, { displayModeBar: false, showTips: false });
    }
  };
  const watcher = new ResizeObserver(() => draw().catch((error) => put(element, problem(error))));
  watcher.observe(element);
  return element;
}
