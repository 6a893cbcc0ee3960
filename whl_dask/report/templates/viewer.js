// Draws the chosen protein's profiles and its C-alpha trace. A user's text is only ever text.
"use strict";
const element = (id) => document.getElementById(id);
const proteins = JSON.parse(element("profiles").textContent);
const CURVES = { observed: "#475569", alone: "#0d9488", predicted: "#c2410c" };
const MARKS = { helix: "#7c3aed", strand: "#ca8a04", "touches a copy": "#2563eb" };
const BAND = "#fed7aa";
const MARGIN = { left: 34, right: 8, top: 22, bottom: 44 };
const state = { protein: proteins[0], axes: [[1, 0, 0], [0, 1, 0], [0, 0, 1]], zoom: 1, residue: null };
const has = (curve) => (state.protein[curve] ?? []).some((value) => value !== null);
const marksAt = (i) => [state.protein.secondary?.[i], state.protein.touches?.[i] && "touches a copy"].filter((mark) => mark in MARKS);
const largest = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);

function surface(id) {
  const canvas = element(id), ratio = window.devicePixelRatio || 1;
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * ratio;
  canvas.height = height * ratio;
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.font = "12px system-ui, sans-serif";
  pen.lineCap = pen.lineJoin = "round";
  return { pen, width, height };
}

function line(pen, colour, width, from, to) {
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.beginPath();
  pen.moveTo(from[0], from[1]);
  pen.lineTo(to[0] + 0.01, to[1]);
  pen.stroke();
}

function drawProfile() {
  const { pen, width, height } = surface("profile"), protein = state.protein, count = protein.name.length;
  const values = [...["low", "high", ...Object.keys(CURVES)].filter(has).flatMap((curve) => protein[curve]), -1, 1];
  const low = -largest(values.map((v) => -v)) - 0.2, high = largest(values) + 0.2;
  const bottom = height - MARGIN.bottom;
  const x = (i) => MARGIN.left + ((i + 0.5) / count) * (width - MARGIN.left - MARGIN.right);
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - MARGIN.top);
  const legend = new Map(Object.keys(CURVES).filter(has).map((curve) => [`— ${curve}`, CURVES[curve]]));
  if (has("low")) legend.set("■ 80% interval", "#fb923c");
  for (let i = 0; i < count; i++) {
    const [left, right] = [Math.floor(x(i - 0.5)), Math.ceil(x(i + 0.5))];
    pen.fillStyle = BAND;
    if (protein.low?.[i] != null) pen.fillRect(left, y(protein.high[i]), right - left, y(protein.low[i]) - y(protein.high[i]));
    for (const mark of marksAt(i)) {
      legend.set(`■ ${mark}`, (pen.fillStyle = MARKS[mark]));
      pen.fillRect(left, bottom + (mark === "touches a copy" ? 15 : 4), right - left, 8);
    }
  }
  let place = MARGIN.left;
  for (const [text, colour] of legend) {
    pen.fillStyle = colour;
    pen.fillText(text, place, 13);
    place += pen.measureText(text).width + 16;
  }
  pen.fillStyle = "#475569";
  for (let z = Math.ceil(low); z <= high; z += Math.ceil((high - low) / 8)) {
    line(pen, "#e2e8f0", 1, [MARGIN.left, y(z)], [width - MARGIN.right, y(z)]);
    pen.fillText(z, 10, y(z) + 4);
  }
  for (let i = 0, labelled = -Infinity; i < count; i++) {
    if (i && protein.chain[i] !== protein.chain[i - 1]) {
      line(pen, "#94a3b8", 1, [x(i - 0.5), MARGIN.top], [x(i - 0.5), bottom]);
    }
    if (x(i) - labelled > 80 && x(i) < width - 45) {
      pen.fillText(`${protein.chain[i]} ${protein.number[i]}`, (labelled = x(i)), height - 6);
    }
  }
  if (state.residue !== null) line(pen, "#0f172a", 1, [x(state.residue), MARGIN.top], [x(state.residue), bottom]);
  Object.keys(CURVES).filter(has).forEach((curve) => {
    protein[curve].forEach((value, i, all) => {
      const joined = i && all[i - 1] !== null && protein.stretch[i] === protein.stretch[i - 1];
      const from = joined ? i - 1 : i;
      if (value !== null) line(pen, CURVES[curve], curve === "alone" ? 0.9 : 1.4, [x(from), y(all[from])], [x(i), y(value)]);
    });
  });
}

function shade(value) {
  if (value === null) return "#78716c";
  const share = Math.min(1, Math.abs(value) / (value < 0 ? 1.2 : 2));
  const end = value < 0 ? [37, 99, 235] : [220, 38, 38];
  return `rgb(${[214, 211, 209].map((middle, k) => middle + share * (end[k] - middle))})`;
}

function drawView() {
  const { pen, width, height } = surface("view"), protein = state.protein;
  const radius = largest(protein.position.map((point) => Math.hypot(...point))) + 3;
  const scale = (state.zoom * Math.min(width, height)) / 2 / radius;
  const points = protein.position.map((point) => {
    const [x, y, z] = state.axes.map((axis) => axis[0] * point[0] + axis[1] * point[1] + axis[2] * point[2]);
    return [width / 2 + scale * x, height / 2 - scale * y, z];
  });
  const values = protein[element("colour").value], thickness = Math.min(12, Math.max(1.5, 1.2 * scale));
  // Each residue is a bent tube between the middles of its two bonds, painted from the back.
  for (const i of [...points.keys()].sort((a, b) => points[a][2] - points[b][2])) {
    const [x, y] = points[i];
    const towards = (j) => protein.stretch[j] === protein.stretch[i] ? [(x + points[j][0]) / 2, (y + points[j][1]) / 2] : [x, y];
    const [from, to] = [towards(i - 1), towards(i + 1)];
    for (const [colour, size, cap] of [["#1e293b", thickness + 1.5, "butt"], [shade(values[i]), thickness, "round"]]) {
      Object.assign(pen, { strokeStyle: colour, lineWidth: size, lineCap: cap });
      pen.beginPath();
      pen.moveTo(...from);
      pen.quadraticCurveTo(x, y, to[0] + 0.01, to[1]);
      pen.stroke();
    }
  }
  if (state.residue !== null) line(pen, "#facc15", thickness + 7, points[state.residue], points[state.residue]);
}

function turn(first, second, angle) {
  const [a, b] = [state.axes[first], state.axes[second]], [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  state.axes[first] = a.map((_, k) => cos * a[k] + sin * b[k]);
  state.axes[second] = a.map((_, k) => cos * b[k] - sin * a[k]);
}

function pointAt(residue) {
  const protein = state.protein, i = (state.residue = residue);
  const values = () => Object.keys(CURVES).filter(has).map((curve) => `, ${curve} ${protein[curve][i] ?? "unknown"}`);
  const interval = () => (has("low") ? ` (80% from ${protein.low[i]} to ${protein.high[i]})` : "");
  const facts = () => `${values().join("")}${interval()}${marksAt(i).map((mark) => `, ${mark}`).join("")}`;
  element("residue").textContent = i === null ? "" : `${protein.name[i]} ${protein.chain[i]} ${protein.number[i]}${facts()}`;
  drawProfile();
  drawView();
}

function choose() {
  const protein = (state.protein = proteins[element("protein").selectedIndex]);
  const facts = [`${protein.name.length} residues`, `predicted ${protein.source}`];
  if (protein.pcc !== null) facts.push(`PCC ${protein.pcc.toFixed(2)}`);
  element("facts").textContent = facts.join(", ");
  for (const option of element("colour").options) option.disabled = !has(option.value);
  if (!has(element("colour").value)) element("colour").value = "predicted";
  state.zoom = 1;
  pointAt(null);
}

for (const protein of proteins) element("protein").add(new Option(protein.id));
for (const curve of Object.keys(CURVES).reverse()) if (curve in proteins[0]) element("colour").add(new Option(curve));
element("protein").onchange = choose;
element("colour").onchange = drawView;
element("profile").onpointerleave = () => pointAt(null);
// In a notebook's frame the page has no size yet when this runs, and gets no resize event later.
new ResizeObserver(() => pointAt(null)).observe(element("view"));
element("profile").onpointermove = (event) => {
  const count = state.protein.name.length;
  const share = (event.offsetX - MARGIN.left) / (event.target.clientWidth - MARGIN.left - MARGIN.right);
  pointAt(Math.max(0, Math.min(count - 1, Math.floor(share * count))));
};
element("view").onpointerdown = (event) => event.target.setPointerCapture(event.pointerId);
element("view").onpointermove = (event) => {
  if (!event.buttons) return;
  turn(0, 2, event.movementX / 120);
  turn(1, 2, -event.movementY / 120);
  drawView();
};
element("view").onwheel = (event) => {
  event.preventDefault();
  state.zoom = Math.min(30, Math.max(0.5, state.zoom * Math.exp(-event.deltaY / 500)));
  drawView();
};
choose();
