// Draws the map. Positions are metres from the middle of the network, and y points up.
"use strict";

const $ = (id) => document.getElementById(id);
const { gnbs, beams, zones, buildings, kinds, graphs, palette, ...about } = JSON.parse($("data").textContent);
const SERVED = 0;
const SHARP_AFTER_MS = 150;
const view = { x: 0, y: 0, scale: 1, width: 1, height: 1 };
const shown = { kinds: kinds.map(() => true), beams: true, buildings: true, names: true, rings: true, graphs: graphs.map(() => about.show_edges) };

const indices = (list) => [...list.keys()];
const screenX = (x) => view.width / 2 + (x - view.x) * view.scale;
const screenY = (y) => view.height / 2 - (y - view.y) * view.scale;
const onScreen = (table, i) => [screenX(table.x[i]), screenY(table.y[i])];
const inView = ([x, y]) => x > -20 && y > -20 && x < view.width + 20 && y < view.height + 20;
const dotRadius = () => Math.min(6, Math.max(1.5, 4.5 * Math.sqrt(view.scale)));

// Zones that look alike are drawn together, and the unserved last, so that they stand out.
const batches = new Map();
for (const zone of indices(zones.id).sort((a, b) => zones.kind[a] - zones.kind[b])) {
  const kind = zones.kind[zone];
  const colour = kind === SERVED ? palette[zones.shade[zone]] : kinds[kind].colour;
  if (!batches.has(colour)) batches.set(colour, { kind, members: [] });
  batches.get(colour).members.push(zone);
}

const outOfSight = indices(zones.id).filter((zone) => zones.out_of_sight[zone]);

// A building is its exterior and its courtyards, each as steps in centimetres from the origin on.
const outlines = buildings.map((rings) => {
  const path = new Path2D();
  const box = { left: Infinity, right: -Infinity, bottom: Infinity, top: -Infinity };
  for (const steps of rings) {
    for (let i = 0, x = 0, y = 0; i < steps.length; i += 2) {
      path[i ? "lineTo" : "moveTo"]((x += steps[i] / 100), (y += steps[i + 1] / 100));
      [box.left, box.right] = [Math.min(box.left, x), Math.max(box.right, x)];
      [box.bottom, box.top] = [Math.min(box.bottom, y), Math.max(box.top, y)];
    }
  }
  return { path, ...box };
});

// A city's buildings take too long for one frame. So they are painted onto sheets, which are
// stretched while the view moves: one of the whole network, and a sharp one of the last still view.
const sheets = { whole: null, near: null, timer: 0 };

function paintSheet(x, y, width, height, scale) {
  const canvas = document.createElement("canvas");
  [canvas.width, canvas.height] = [width, height].map((side) => Math.max(1, Math.ceil(side * scale)));
  const [left, top] = [x - width / 2, y + height / 2];
  const pen = canvas.getContext("2d", { alpha: false, willReadFrequently: true });
  pen.fillStyle = "#fff";
  pen.fillRect(0, 0, canvas.width, canvas.height);
  pen.setTransform(scale, 0, 0, -scale, -left * scale, top * scale);
  pen.fillStyle = about.building_colour;
  for (const one of outlines) {
    if (one.right > left && one.left < left + width && one.bottom < top && one.top > top - height) {
      pen.fill(one.path, "evenodd");
    }
  }
  return { canvas, left, top, scale };
}

function sharpen() {
  const { x, y, width, height, scale } = view;
  sheets.near = paintSheet(x, y, width / scale, height / scale, scale * devicePixelRatio);
  sheets.near.view = JSON.stringify(view);
}

function drawBuildings(pen) {
  const side = 1.5 * Math.max(about.width_m, about.height_m);
  sheets.whole ??= paintSheet(0, 0, side, side, 2048 / side);
  if (!sheets.near) sharpen();
  const sharp = sheets.near.view === JSON.stringify(view);
  pen.imageSmoothingEnabled = false;
  for (const { canvas, left, top, scale } of sharp ? [sheets.near] : [sheets.whole, sheets.near]) {
    const stretch = view.scale / scale;
    pen.drawImage(canvas, screenX(left), screenY(top), canvas.width * stretch, canvas.height * stretch);
  }
  clearTimeout(sheets.timer);
  if (!sharp) sheets.timer = setTimeout(() => (sharpen(), redraw()), SHARP_AFTER_MS);
}

function drawBeam(pen, beam, highlighted) {
  const [x, y] = onScreen(gnbs, beams.gnb[beam]);
  const reach = beams.reach_m[beam] * view.scale;
  if (x < -reach || y < -reach || x > view.width + reach || y > view.height + reach) return;
  const edge = (side) => (-(beams.direction_deg[beam] + (side * beams.width_deg[beam]) / 2) * Math.PI) / 180;
  pen.beginPath();
  pen.moveTo(x, y);
  pen.arc(x, y, reach, edge(1), edge(-1));
  pen.closePath();
  pen.fillStyle = pen.strokeStyle = about.beam_colour;
  pen.lineWidth = 0.6;
  if (reach > 40 && (highlighted || !beams.time_share)) pen.stroke();
  pen.globalAlpha = beams.opacity[beam] + (highlighted ? 0.13 : 0);
  pen.fill();
  pen.globalAlpha = 1;
}

// The markers bear matplotlib's names, so that both maps have one key.
const MARKERS = {
  o: (pen, x, y, r) => (r < 2 ? pen.rect(x - r, y - r, 2 * r, 2 * r) : pen.arc(x, y, r, 0, 7)),
  s: (pen, x, y, r) => pen.rect(x - r, y - r, 2 * r, 2 * r),
  "^": (pen, x, y, r) => polygon(pen, x, y, r, [0, -1.2, 1.1, 0.8, -1.1, 0.8]),
  v: (pen, x, y, r) => polygon(pen, x, y, r, [0, 1.3, 1.2, -0.9, -1.2, -0.9]),
  D: (pen, x, y, r) => polygon(pen, x, y, r, [0, 1.3, 1.3, 0, 0, -1.3, -1.3, 0]),
  ring: (pen, x, y, r) => pen.arc(x, y, r, 0, 7),
  "-": (pen, x, y, r) => polygon(pen, x, y, r, [-1.3, 0, 1.3, 0]),
  x: (pen, x, y, r) => polygon(pen, x, y, r, [-1, -1, 1, 1, 0, 0, 1, -1, -1, 1, 0, 0]),
  "+": (pen, x, y, r) => polygon(pen, x, y, r, [-1.3, 0, 1.3, 0, 0, 0, 0, -1.3, 0, 1.3, 0, 0]),
};

function polygon(pen, x, y, r, corners) {
  for (let i = 0; i < corners.length; i += 2) pen.lineTo(x + r * corners[i], y + r * corners[i + 1]);
  pen.closePath();
}

function drawMarker(pen, marker, x, y, radius) {
  pen.beginPath();
  MARKERS[marker](pen, x, y, radius);
  if (["x", "+", "-", "ring"].includes(marker)) pen.stroke();
  else pen.fill();
}

function drawZones(pen) {
  const radius = dotRadius();
  const size = (zone) => radius * Math.min(zones.vehicles[zone], 100) ** 0.25;
  Object.assign(pen, { strokeStyle: about.out_of_sight_colour, lineWidth: Math.max(0.7, radius / 4) });
  for (const zone of shown.rings && shown.kinds[SERVED] ? outOfSight : []) {
    drawMarker(pen, "ring", ...onScreen(zones, zone), 1.8 * size(zone));
  }
  Object.assign(pen, { lineJoin: "round", lineWidth: Math.max(1, radius / 2.2) });
  for (const [colour, { kind, members }] of batches) {
    pen.fillStyle = pen.strokeStyle = colour;
    for (const zone of shown.kinds[kind] ? members : []) {
      const place = onScreen(zones, zone);
      if (inView(place)) drawMarker(pen, kinds[kind].marker, ...place, size(zone));
    }
  }
}

function drawEdges(pen, { colour, ends }) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: 0.8 });
  pen.beginPath();
  for (const [one, other] of ends) {
    pen.moveTo(...onScreen(gnbs, one));
    pen.lineTo(...onScreen(gnbs, other));
  }
  pen.stroke();
}

function drawGnbs(pen) {
  const visible = indices(gnbs.id).filter((gnb) => inView(onScreen(gnbs, gnb)));
  Object.assign(pen, { fillStyle: "#000", strokeStyle: "#fff", lineWidth: 1, font: "12px system-ui" });
  for (const gnb of visible) {
    drawMarker(pen, "^", ...onScreen(gnbs, gnb), 2.5 + dotRadius());
    pen.stroke();
  }
  pen.lineWidth = 3;
  for (const gnb of shown.names && visible.length <= 80 ? visible : []) {
    const [[x, y], letters] = [onScreen(gnbs, gnb), [...gnbs.id[gnb]]];
    const name = letters.length > 20 ? `${letters.slice(0, 19).join("")}…` : gnbs.id[gnb];
    pen.strokeText(name, x + 8, y - 7);
    pen.fillText(name, x + 8, y - 7);
  }
}

function drawScale() {
  const most = 140 / view.scale;
  const decade = 10 ** Math.floor(Math.log10(most));
  const metres = decade * [5, 2, 1].find((step) => step * decade <= most);
  $("scale").style.width = `${metres * view.scale}px`;
  $("scale").textContent = metres >= 1000 ? `${metres / 1000} km` : `${+metres.toPrecision(1)} m`;
}

function freshPen(canvas) {
  const [width, height] = [view.width, view.height].map((side) => Math.round(side * devicePixelRatio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, view.width, view.height);
  return pen;
}

function drawMap() {
  const pen = freshPen($("map"));
  if (shown.buildings && outlines.length) drawBuildings(pen);
  graphs.forEach((graph, layer) => shown.graphs[layer] && drawEdges(pen, graph));
  for (const beam of shown.beams ? beams.gnb.keys() : []) drawBeam(pen, beam, false);
  drawZones(pen);
  drawGnbs(pen);
  drawScale();
}

// Whatever is pointed at: its beams, whom they serve, and who interferes.
function drawMarks(target) {
  const pen = freshPen($("marks"));
  const ring = (place, radius, colour) => {
    Object.assign(pen, { strokeStyle: colour, lineWidth: 1.5 });
    pen.beginPath();
    pen.arc(...place, radius, 0, 7);
    pen.stroke();
  };
  const link = (zone, gnb, colour, dashes) => {
    ring(onScreen(gnbs, gnb), dotRadius() + 9, colour);
    pen.setLineDash(dashes);
    pen.beginPath();
    pen.moveTo(...onScreen(zones, zone));
    pen.lineTo(...onScreen(gnbs, gnb));
    pen.stroke();
    pen.setLineDash([]);
  };
  if (target?.table === zones) {
    const [beam, interferer] = [zones.beam[target.index], zones.interferer[target.index]];
    if (beam >= 0) drawBeam(pen, beam, true), link(target.index, beams.gnb[beam], "#000", []);
    if (interferer >= 0) link(target.index, interferer, "#d00000", [6, 4]);
  } else if (target) {
    for (const beam of beams.gnb.keys()) if (beams.gnb[beam] === target.index) drawBeam(pen, beam, true);
    for (const zone of zones.id.keys()) {
      const served = zones.kind[zone] === SERVED;
      if (served && beams.gnb[zones.beam[zone]] === target.index) ring(onScreen(zones, zone), dotRadius() + 2, "#0060df");
      if (kinds[zones.kind[zone]].name === "drowned" && zones.interferer[zone] === target.index) {
        ring(onScreen(zones, zone), dotRadius() + 5, "#d00000");
      }
    }
  }
  if (target) ring(onScreen(target.table, target.index), dotRadius() + 7, "#0060df");
}
