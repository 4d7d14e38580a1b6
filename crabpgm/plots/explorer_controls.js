// Pan, zoom, pointing and the side panel. Ids reach the page only as text nodes.

let target = null; // {table, index}: the gNB or the zone whose details show.
let pinned = false;
let frame = 0;

const MOST_LISTED = 8;
const OUT_OF_SIGHT = "a building stands between it and its gNB";

const number = (value, digits = 0) =>
  value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

const percent = (share) => `${number(100 * share, share < 0.1 ? 1 : 0)}%`;
const DIRECTION = "counter-clockwise from east (+x)";
const BEARING = "clockwise from north";

function zoneDetails(zone) {
  const [kind, beam, interferer] = [kinds[zones.kind[zone]], zones.beam[zone], zones.interferer[zone]];
  const [served, many] = [zones.kind[zone] === SERVED, zones.vehicles[zone] > 1];
  const rate = zones.rate_mbps[zone];
  const source = interferer === beams.gnb[beam] ? "its own gNB's other beams" : gnbs.id[interferer];
  const rows = [
    many && ["Vehicles", number(zones.vehicles[zone])],
    beam >= 0 && ["gNB", gnbs.id[beams.gnb[beam]]],
    beam >= 0 && ["Beam direction", `${beams.direction_deg[beam]}° ${DIRECTION}`],
    beam >= 0 && beams.bearing_deg && ["Compass bearing", `${beams.bearing_deg[beam]}° ${BEARING}`],
    beam >= 0 && beams.elevation_deg && ["Beam elevation", `${beams.elevation_deg[beam]}°`],
    beam >= 0 && ["Beam width", `${beams.width_deg[beam]}°`],
    beam >= 0 && zones.time_share && ["Share of slots", percent(zones.time_share[zone])],
    zones.sinr_db[zone] !== null && [zones.time_share ? "Mean SINR" : "SINR", `${number(zones.sinr_db[zone], 1)} dB`],
    ["Rate", `${number(rate, served && rate < 1000 ? 1 : 0)} Mb/s${many ? " each" : ""}`],
    interferer >= 0 && [kind.name === "drowned" ? "Drowned by" : "Main interferer", source],
  ];
  const sight = zones.out_of_sight[zone] ? `Served out of sight: ${OUT_OF_SIGHT}.` : "";
  const note = served ? sight : `Not served, ${kind.name}: ${kind.meaning}.`;
  const lines = rows.filter(Boolean).map(([name, value]) => element("tr", element("th", name), element("td", value)));
  return [`${many ? "Zone" : "Vehicle"} ${zones.id[zone]}`, note, element("table", ...lines)];
}

function gnbDetails(gnb) {
  const [title, own] = [`gNB ${gnbs.id[gnb]}`, indices(beams.gnb).filter((beam) => beams.gnb[beam] === gnb)];
  if (!own.length) return [title, "Silent: no beams."];
  const total = (column) => own.reduce((sum, beam) => sum + column[beam], 0);
  const load = `${counted(total(beams.vehicles), "vehicle")}, ${number(total(beams.rate_gbps), 2)} Gb/s`;
  const degrees = (value) => `${value}°`;
  const columns = [
    ["Direction", beams.direction_deg, degrees],
    ["Bearing", beams.bearing_deg, degrees],
    ["Elevation", beams.elevation_deg, degrees],
    ["Width", beams.width_deg, degrees],
    ["Slots", beams.time_share, percent],
    ["Vehicles", beams.vehicles, number],
    ["Gb/s", beams.rate_gbps, (rate) => number(rate, 2)],
  ].filter(([, values]) => values);
  const listed = [...own].sort((a, b) => beams.rate_gbps[b] - beams.rate_gbps[a]).slice(0, MOST_LISTED);
  const row = (beam) => element("tr", ...columns.map(([, values, text]) => element("td", text(values[beam]))));
  const key = [
    own.length > listed.length && `These are its ${listed.length} busiest beams.`,
    `Directions are ${DIRECTION}.`,
    beams.bearing_deg && `Compass bearings are ${BEARING}.`,
  ];
  return [
    title,
    `${counted(own.length, beams.time_share ? "tracking beam" : "beam")}. Load: ${load}.`,
    element("table", element("tr", ...columns.map(([name]) => element("th", name))), ...listed.map(row)),
    element("small", key.filter(Boolean).join(" ")),
  ];
}

function select(next, pin = false) {
  const same = next?.table === target?.table && next?.index === target?.index;
  [target, pinned] = [next, pin && next !== null];
  if (target && !same) {
    const [title, note, ...rest] = (target.table === zones ? zoneDetails : gnbDetails)(target.index);
    $("tip").replaceChildren(element("b", title), element("p", note), ...rest);
  }
  $("tip").classList.toggle("pinned", pinned);
  if (!same) showTarget();
}

function showTarget() {
  drawMarks(target);
  const [tip, place] = [$("tip"), target && onScreen(target.table, target.index)];
  tip.hidden = !place || !inView(place);
  if (tip.hidden) return;
  // On the side away from the serving gNB, so that the link stays in sight.
  const beam = target.table === zones ? zones.beam[target.index] : -1;
  const other = beam >= 0 ? onScreen(gnbs, beams.gnb[beam]) : [0, 0];
  const beside = (axis, size, room) => {
    const [before, after] = [place[axis] - size - 18, place[axis] + 18];
    const wanted = (other[axis] > place[axis] && before >= 0) || after + size > room ? before : after;
    return `${Math.max(0, wanted)}px`;
  };
  tip.style.left = beside(0, tip.offsetWidth, view.width);
  tip.style.top = beside(1, tip.offsetHeight, view.height);
}

function nearest(x, y) {
  let [best, least] = [null, dotRadius() + 8];
  for (const table of [zones, gnbs]) {
    const favour = table === gnbs ? 2 : 0; // A gNB is drawn over the vehicles beside it.
    for (let index = 0; index < table.id.length; index++) {
      const away = Math.hypot(screenX(table.x[index]) - x, screenY(table.y[index]) - y) - favour;
      if (away < least && (table === gnbs || shown.kinds[zones.kind[index]])) [best, least] = [{ table, index }, away];
    }
  }
  return best;
}

function redraw() {
  frame ||= requestAnimationFrame(() => {
    frame = 0;
    drawMap();
    showTarget();
  });
}

const wholeScale = () => 0.9 * Math.min(view.width / about.width_m, view.height / about.height_m);

function move(changes) {
  Object.assign(view, changes);
  redraw();
}

const pan = (right, down) => move({ x: view.x - right / view.scale, y: view.y + down / view.scale });
const showWhole = () => move({ x: 0, y: 0, scale: wholeScale() });

function zoom(factor, x = view.width / 2, y = view.height / 2) {
  const [right, down] = [x - view.width / 2, y - view.height / 2];
  pan(-right, -down);
  view.scale = Math.max(wholeScale() / 4, Math.min(100, view.scale * factor));
  pan(right, down);
}

function listenToMap(map) {
  const fingers = new Map();
  let travelled = 0;
  const place = (event) => [event.offsetX, event.offsetY];
  map.onpointerdown = (event) => {
    map.setPointerCapture(event.pointerId);
    fingers.set(event.pointerId, place(event));
    travelled = 0;
  };
  map.onpointermove = (event) => {
    const [last, now] = [fingers.get(event.pointerId), place(event)];
    if (!last) {
      const found = nearest(...now);
      map.style.cursor = found ? "pointer" : "grab";
      return pinned || select(found);
    }
    const other = [...fingers.values()].find((finger) => finger !== last);
    const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
    fingers.set(event.pointerId, now);
    travelled += apart(last, now);
    pan((now[0] - last[0]) / fingers.size, (now[1] - last[1]) / fingers.size);
    if (other) zoom((apart(now, other) + 1) / (apart(last, other) + 1), (now[0] + other[0]) / 2, (now[1] + other[1]) / 2);
  };
  map.onpointerup = map.onpointercancel = (event) => {
    if (fingers.delete(event.pointerId) && travelled < 5) select(nearest(...place(event)), true);
  };
  map.onpointerleave = () => pinned || select(null);
  map.ondblclick = (event) => zoom(2, ...place(event));
  map.onwheel = (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 33 : 1) * (event.ctrlKey ? 4 : 1);
    zoom(Math.exp(-Math.max(-1, Math.min(1, pixels / 400))), ...place(event));
  };
  new ResizeObserver(() => {
    const unmoved = view.width === 1 || (view.x === 0 && view.y === 0 && view.scale === wholeScale());
    move({ width: Math.max(1, map.clientWidth), height: Math.max(1, map.clientHeight) });
    if (unmoved) showWhole();
  }).observe(map);
}

function listenToKeys() {
  const steps = { ArrowLeft: [80, 0], ArrowRight: [-80, 0], ArrowUp: [0, 80], ArrowDown: [0, -80] };
  const factors = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 };
  document.onkeydown = (event) => {
    if (event.key === "Escape") select(null);
    if (event.target === $("find") || event.ctrlKey || event.metaKey || event.altKey) return;
    if (steps[event.key]) pan(...steps[event.key]);
    if (factors[event.key]) zoom(factors[event.key]);
  };
  $("closer").onclick = () => zoom(1.5);
  $("further").onclick = () => zoom(1 / 1.5);
  $("whole").onclick = showWhole;
}

function find(text) {
  const tests = [(id) => id === text, (id) => id.toLowerCase().includes(text.trim().toLowerCase())];
  const found = tests
    .flatMap((test) => [gnbs, zones].map((table) => ({ table, index: table.id.findIndex(test) })))
    .find(({ index }) => text && index >= 0);
  $("found").textContent = text && !found ? "No such id." : "";
  select(found ?? null, true);
  if (found) move({ x: found.table.x[found.index], y: found.table.y[found.index], scale: Math.max(view.scale, 1.2) });
}

function addSwitch(group, text, count, marker, colour, set, checked = true) {
  const box = Object.assign(element("input"), { type: "checkbox", checked, autocomplete: "off" });
  box.onchange = () => (set(box.checked), redraw());
  const key = Object.assign(element("canvas"), { width: 32, height: 32 });
  const pen = Object.assign(key.getContext("2d"), { fillStyle: colour, strokeStyle: colour, lineWidth: 4, lineJoin: "round" });
  drawMarker(pen, marker, 16, 16, 10);
  return $(group).appendChild(element("label", box, key, element("span", text), element("span", number(count))));
}

function fillPanel() {
  document.title = `${about.title} · crabpgm`;
  $("title").textContent = about.title;
  $("metrics").textContent = about.metrics;
  kinds.forEach(({ name, meaning, vehicles, marker, colour }, kind) => {
    if (kind !== SERVED && !vehicles) return;
    const group = kind === SERVED ? "served" : "unserved";
    addSwitch(group, name, vehicles, marker, colour, (on) => (shown.kinds[kind] = on)).title = meaning;
  });
  if (outOfSight.length) {
    const vehicles = outOfSight.reduce((sum, zone) => sum + zones.vehicles[zone], 0);
    addSwitch("served", "of them, out of sight", vehicles, "ring", about.out_of_sight_colour, (on) => (shown.rings = on)).title = OUT_OF_SIGHT;
  }
  if (!$("unserved").hasChildNodes()) $("unserved").textContent = "Nobody.";
  addSwitch("layers", "gNB names", gnbs.id.length, "^", "#000", (on) => (shown.names = on));
  addSwitch("layers", beams.time_share ? "tracking beams" : "beams", beams.gnb.length, "v", about.beam_colour, (on) => (shown.beams = on));
  addSwitch("layers", "buildings", outlines.length, "s", about.building_colour, (on) => (shown.buildings = on));
  graphs.forEach(({ name, ends, colour }, layer) => {
    if (ends.length) addSwitch("layers", name, ends.length, "-", colour, (on) => (shown.graphs[layer] = on), about.show_edges);
  });
  $("ramp").style.background = `linear-gradient(to right, ${palette.join()})`;
  $("ticks").append(...about.ticks.map((tick) => element("span", tick)));
  $("find").oninput = (event) => find(event.target.value);
}

fillPanel();
listenToMap($("map"));
listenToKeys();
