"use strict";

const byId = (id) => document.getElementById(id);
const { quantities, columns, rows } = JSON.parse(byId("catalogue").textContent);

const STATUSES = ["doubtful", "not converged", "failed", "ok"];
const PICTURES = { sky: "Sky", motions: "Motions", diagram: "Diagram" };
const BLUE = "#0072B2", VERMILION = "#D55E00";
const ROWS_PER_PAGE = 50;
// A picture's coordinates run from 0 to SIDE, and its markers suit axes of this many points.
const SIDE = 255, POINTS_PER_SIDE = 230;
const DASHES = { "--": [5, 3], ":": [1, 2] };

const view = { key: "status", direction: 1, page: 0, rows: [], open: 0 };
const names = new Intl.Collator("en", { numeric: true });
const squeezed = (text) => text.toLowerCase().replace(/[\s_-]+/g, "");

// Strings among the children become text, and are never parsed.
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function withUnit(label, key) {
  return quantities[key].unit ? `${label} (${quantities[key].unit})` : label;
}

// Drawing.

function contextOf(canvas) {
  const { width, height } = canvas.getBoundingClientRect();
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = "12px system-ui, sans-serif";
  return { context, width, height };
}

function ticks({ ends, wraps, isLog }) {
  const low = Math.min(...ends), high = Math.max(...ends), rough = (high - low) / 6;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((each) => each * power >= rough);
  let values = [];
  if (isLog) {
    const leading = high - low > 2 ? [1] : [1, 2, 5];
    for (let n = Math.floor(low); n <= high; n++) values.push(...leading.map((x) => n + Math.log10(x)));
    values = values.filter((value) => low <= value && value <= high);
  } else {
    for (let n = Math.ceil(low / step); n * step <= high; n++) values.push(n * step);
  }
  return values.map((value) => {
    const shown = isLog ? 10 ** value : wraps ? (value + 360) % 360 : value;
    const label = String(+shown.toPrecision(9)).replace("-", "−");
    return [(value - ends[0]) / (ends[1] - ends[0]), label];
  });
}

function boxWithin(width, height) {
  return { left: 56, top: 8, width: width - 70, height: height - 48 };
}

function drawAxes(context, box, x, y) {
  const bottom = box.top + box.height;
  Object.assign(context, { strokeStyle: "#444", fillStyle: "#222", lineWidth: 1, textAlign: "center" });
  context.strokeRect(box.left, box.top, box.width, box.height);
  for (const [share, label] of ticks(x)) {
    context.fillRect(box.left + share * box.width - 0.5, bottom, 1, 4);
    context.fillText(label, box.left + share * box.width, bottom + 17);
  }
  context.fillText(x.label, box.left + box.width / 2, bottom + 34);
  context.save();
  context.rotate(-Math.PI / 2);
  context.fillText(y.label, -box.top - box.height / 2, 11);
  context.restore();
  context.textAlign = "right";
  for (const [share, label] of ticks(y)) {
    context.fillRect(box.left - 4, bottom - share * box.height - 0.5, 4, 1);
    context.fillText(label, box.left - 6, bottom - share * box.height + 4);
  }
}

function drawMarker(context, layer, x, y, size) {
  context.beginPath();
  if (!layer.marker.length) context.arc(x, y, size / 2, 0, 2 * Math.PI);
  for (const outline of layer.marker) {
    outline.forEach(([u, v], n) => context[n ? "lineTo" : "moveTo"](x + u * size, y - v * size));
  }
  context[layer.filled ? "fill" : "stroke"]();
}

function drawLine(context, layer, places) {
  context.setLineDash(DASHES[layer.style] ?? []);
  context.beginPath();
  for (const place of places) context.lineTo(...place);
  context.stroke();
  context.setLineDash([]);
}

function drawPicture(canvas, picture, hasAxes) {
  const { context, width, height } = contextOf(canvas);
  const side = Math.min(boxWithin(width, height).width, boxWithin(width, height).height);
  const box = hasAxes
    ? { ...boxWithin(width, height), width: side, height: side }
    : { left: 0.5, top: 0.5, width: width - 1, height: height - 1 };
  const places = (packed) => {
    const bytes = atob(packed);
    return Array.from({ length: bytes.length / 2 }, (_, n) => [
      box.left + (bytes.charCodeAt(2 * n) / SIDE) * box.width,
      box.top + (1 - bytes.charCodeAt(2 * n + 1) / SIDE) * box.height,
    ]);
  };
  context.lineWidth = hasAxes ? 1 : 0.6;
  for (const layer of picture.layers) {
    context.fillStyle = context.strokeStyle = layer.colour;
    if (layer.points) {
      const size = Math.max((layer.size * box.width) / POINTS_PER_SIDE, 1.3);
      for (const place of places(layer.points)) drawMarker(context, layer, ...place, size);
    } else if (layer.lines && (hasAxes || layer.style === "-")) {
      for (const line of layer.lines) drawLine(context, layer, places(line));
    }
  }
  if (hasAxes) return drawAxes(context, box, picture.x, picture.y);
  context.strokeStyle = "#999";
  context.strokeRect(box.left, box.top, box.width, box.height);
}

function drawKey(canvas, layer) {
  const { context, width, height } = contextOf(canvas);
  context.fillStyle = context.strokeStyle = layer.colour.slice(0, 7);
  if (layer.lines) drawLine(context, layer, [[0, height / 2], [width, height / 2]]);
  else drawMarker(context, layer, width / 2, height / 2, 7);
}

// The sample.

function extent(values, least) {
  const low = values.reduce((a, b) => Math.min(a, b)), high = values.reduce((a, b) => Math.max(a, b));
  const half = 0.55 * Math.max(high - low, least);
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

// `placeOf` gives a cluster's coordinates from its numbers. A map has one scale, and shows the Sun.
function drawSample(canvas, title, x, y, placeOf, isMap) {
  const all = view.rows.map((row, number) => ({ row, number, at: placeOf(row.numbers) }));
  const points = all.filter(({ at }) => at.every(Number.isFinite));
  const { context, width, height } = contextOf(canvas), box = boxWithin(width, height);
  const caption = `${title}: ${points.length} of ${all.length}. Orange is doubtful.`;
  canvas.nextElementSibling.textContent = caption;
  canvas.onclick = canvas.onmousemove = null;
  if (!points.length) return;
  const places = points.map(({ at }) => at).concat(isMap ? [[0, 0]] : []);
  [x.ends, y.ends] = [0, 1].map((axis) => extent(places.map((at) => at[axis]), isMap ? 0.1 : 0.7));
  if (isMap) {
    const scale = Math.max((x.ends[1] - x.ends[0]) / box.width, (y.ends[1] - y.ends[0]) / box.height);
    x.ends = extent(x.ends, scale * box.width);
    y.ends = extent(y.ends, scale * box.height);
  }
  const pixel = ([u, v]) => [
    box.left + (box.width * (u - x.ends[0])) / (x.ends[1] - x.ends[0]),
    box.top + (box.height * (y.ends[1] - v)) / (y.ends[1] - y.ends[0]),
  ];
  const size = Math.min(Math.max(150 / Math.sqrt(points.length), 3), 7);
  for (const isOk of [true, false]) {
    context.fillStyle = (isOk ? BLUE : VERMILION) + "bb";
    for (const { at } of points.filter(({ row }) => (row.status === "ok") === isOk)) {
      drawMarker(context, { marker: [], filled: true }, ...pixel(at), size);
    }
  }
  drawAxes(context, box, x, y);
  if (isMap) {
    for (const [filled, across] of [[false, 11], [true, 3]]) {
      drawMarker(context, { marker: [], filled }, ...pixel([0, 0]), across);
    }
  }
  const under = (event) => {
    const gap = ({ at }) => Math.hypot(pixel(at)[0] - event.offsetX, pixel(at)[1] - event.offsetY);
    const nearest = points.reduce((a, b) => (gap(a) <= gap(b) ? a : b));
    return gap(nearest) < 8 ? nearest : null;
  };
  canvas.onclick = (event) => under(event) && openRow(under(event).number);
  canvas.onmousemove = (event) => {
    canvas.title = under(event)?.row.name ?? "";
    canvas.style.cursor = canvas.title ? "pointer" : "";
  };
}

function showSample() {
  byId("galaxy").parentElement.hidden = !quantities.galactic_x;
  byId("ages").parentElement.hidden = !(quantities.log_age && quantities.total_mass);
  drawSample(
    byId("galaxy"), "In the Galactic plane",
    { label: "X, towards the Galactic centre (kpc)" }, { label: "Y, along the rotation (kpc)" },
    (numbers) => [numbers.galactic_x / 1000, numbers.galactic_y / 1000], true,
  );
  drawSample(
    byId("ages"), "With an age and a mass",
    { label: "total mass (Msun)", isLog: true }, { label: "age (Myr)", isLog: true },
    (numbers) => [Math.log10(numbers.total_mass), numbers.log_age - 6], false,
  );
}

// The table.

const picturesOf = (row) => JSON.parse(byId(`pictures-${row.index}`).textContent);

function pictureCanvas(row, kind) {
  return element("canvas", { role: "img", ariaLabel: `${PICTURES[kind]} of ${row.name}` });
}

function verdict(row) {
  return element("span", { className: row.status === "ok" ? "" : "alarm" }, row.status);
}

function tableRow(row, number, drawings) {
  const pictures = picturesOf(row), reasons = element("small", {}, row.cautions.join("; "));
  const cells = Object.entries(columns).map(([key, heading]) => {
    const cell = element("td", { className: "number" }, ...(row.results[key] ? [row.results[key]] : []));
    cell.dataset.label = withUnit(heading, key);
    return cell;
  });
  for (const kind in PICTURES) {
    const canvases = pictures[kind] ? [pictureCanvas(row, kind)] : [];
    drawings.push(...canvases.map((canvas) => () => drawPicture(canvas, pictures[kind], false)));
    cells.push(element("td", { className: "small" }, ...canvases));
  }
  return element(
    "tr", { onclick: () => openRow(number) },
    element("th", { scope: "row" }, element("button", {}, row.name)),
    element("td", { className: "verdict" }, verdict(row), reasons),
    ...cells,
  );
}

function showPage(page) {
  view.page = page;
  const first = page * ROWS_PER_PAGE, shown = view.rows.slice(first, first + ROWS_PER_PAGE);
  const drawings = [];
  byId("clusters").tBodies[0].replaceChildren(...shown.map((row, n) => tableRow(row, first + n, drawings)));
  for (const draw of drawings) draw();
  byId("count").textContent = shown.length
    ? `${first + 1} to ${first + shown.length} of ${view.rows.length}`
    : "No cluster matches.";
  byId("earlier").disabled = !page;
  byId("later").disabled = first + shown.length >= view.rows.length;
  byId("earlier").hidden = byId("later").hidden = view.rows.length <= ROWS_PER_PAGE;
}

function focusRow(number) {
  if (!view.rows[number]) return;
  const page = Math.floor(number / ROWS_PER_PAGE);
  if (page !== view.page) showPage(page);
  const row = byId("clusters").tBodies[0].rows[number % ROWS_PER_PAGE];
  row.querySelector("button").focus({ preventScroll: true });
  row.scrollIntoView({ block: "nearest" });
}

function update() {
  const words = byId("search").value, status = byId("status").value, key = byId("quantity").value;
  const least = byId("least").valueAsNumber, most = byId("most").valueAsNumber;
  const inRange = (value) => (isNaN(least) || value >= least) && (isNaN(most) || value <= most);
  const valueOf = (row) =>
    view.key === "name" ? row.rank : view.key === "status" ? STATUSES.indexOf(row.status) : row.numbers[view.key];
  // A row without the value comes last in either direction.
  const order = (a, b) =>
    (valueOf(a) === undefined) - (valueOf(b) === undefined) ||
    view.direction * (valueOf(a) - valueOf(b)) ||
    a.rank - b.rank;
  const wanted = squeezed(words);
  view.rows = rows
    .filter((row) => (!status || row.status === status) && inRange(row.numbers[key]))
    .filter((row) => row.words.includes(wanted))
    .sort(order);
  for (const heading of document.querySelectorAll("thead th")) {
    const direction = view.direction > 0 ? "ascending" : "descending";
    heading.ariaSort = heading.dataset.key === view.key ? direction : null;
  }
  showPage(0);
  showSample();
}

function heading(key, label) {
  const sort = () => {
    Object.assign(view, { key, direction: view.key === key ? -view.direction : 1 });
    update();
  };
  const cell = element(
    "th", { scope: "col", className: key in columns ? "number" : "" },
    element("button", { onclick: sort }, label),
    element("small", {}, quantities[key]?.unit || "\u00a0"),
  );
  cell.dataset.key = key;
  return cell;
}

// One cluster.

function openRow(number) {
  const row = view.rows[number];
  if (!row) return;
  view.open = number;
  const drawings = [], list = (texts) => element("ul", {}, ...texts.map((text) => element("li", {}, text)));
  const section = (title, content, isDue) => (isDue ? [element("h3", {}, title), content] : []);
  const figures = Object.entries(picturesOf(row)).map(([kind, picture]) => {
    const canvas = pictureCanvas(row, kind);
    drawings.push(() => drawPicture(canvas, picture, true));
    const keys = picture.layers.map((layer) => {
      const key = element("canvas", {});
      drawings.push(() => drawKey(key, layer));
      return element("span", {}, key, layer.label);
    });
    return element("figure", {}, canvas, element("figcaption", {}, ...keys));
  });
  const results = Object.entries(row.results).map(([key, text]) =>
    element("div", {}, element("dt", {}, withUnit(quantities[key].label, key)), element("dd", {}, text)),
  );
  const origin = row.release && `; fitted by kalkayotl ${row.release}, which kept no pictures`;
  byId("name").textContent = row.name;
  byId("content").replaceChildren(
    element("p", {}, verdict(row), row.model && `; ${row.model} model`, origin),
    list(row.cautions),
    element("div", { className: "large" }, ...figures),
    ...section("Results", element("dl", {}, ...results), results.length),
    ...section("Warnings", list(row.warnings), row.warnings.length),
    ...section("To repeat this fit", element("pre", { tabIndex: 0 }, row.command), true),
  );
  if (!byId("details").open) byId("details").showModal();
  for (const draw of drawings) draw();
}

// Setting up.

rows.forEach((row, index) => {
  Object.assign(row, { index, words: squeezed([row.name, ...row.cautions, ...row.warnings].join("|")) });
});
[...rows].sort((a, b) => names.compare(a.name, b.name)).forEach((row, rank) => (row.rank = rank));

const tally = STATUSES.map((status) => [status, rows.filter((row) => row.status === status).length])
  .filter(([, count]) => count);
byId("tally").textContent = `${rows.length} in all: ${tally.map(([status, n]) => `${n} ${status}`).join(", ")}`;
byId("status").append(...tally.map(([status]) => new Option(status, status)));
byId("quantity").append(...Object.entries(columns).map(([key, label]) => new Option(withUnit(label, key), key)));
byId("clusters").tHead.rows[0].append(
  heading("name", "Cluster"),
  heading("status", "Status"),
  ...Object.entries(columns).map((each) => heading(...each)),
  ...Object.values(PICTURES).map((label) =>
    element("th", { scope: "col", className: "small" }, label, element("small", {}, "\u00a0")),
  ),
);

byId("filters").oninput = update;
byId("filters").onsubmit = (event) => event.preventDefault();
// The form is cleared only after this event.
byId("filters").onreset = () => setTimeout(update);
byId("earlier").onclick = () => showPage(view.page - 1);
byId("later").onclick = () => showPage(view.page + 1);
byId("previous").onclick = () => openRow(view.open - 1);
byId("next").onclick = () => openRow(view.open + 1);
byId("close").onclick = () => byId("details").close();
byId("details").onclose = () => focusRow(view.open);
window.onresize = () => {
  showSample();
  if (byId("details").open) openRow(view.open);
};
document.onkeydown = (event) => {
  if (event.altKey || event.ctrlKey || event.metaKey || event.shiftKey && event.key !== "/") return;
  const row = event.target.closest("tbody tr");
  const across = { ArrowLeft: -1, ArrowRight: 1 }[event.key], down = { ArrowUp: -1, ArrowDown: 1 }[event.key];
  if (byId("details").open && across) openRow(view.open + across);
  else if (row && down) focusRow(view.page * ROWS_PER_PAGE + row.sectionRowIndex + down);
  else if (event.key === "/" && !event.target.matches("input")) byId("search").focus();
  else return;
  event.preventDefault();
};
update();
