"""The page's style sheet and its one script, which only moves the map."""

STYLE = """
:root { --good: #14804a; --bad: #c9243f; --quiet: #5b6675; --rule: #dde2e9; }
* { box-sizing: border-box; }
body { font: 15px/1.5 system-ui, sans-serif; color: #18212e; background: #fff; margin: 0 auto;
  max-width: 1100px; padding: 20px 16px 60px; overflow-wrap: anywhere; }
h1 { font-size: 24px; line-height: 1.25; margin: 0 0 14px; }
h2 { font-size: 18px; margin: 30px 0 10px; }
p { margin: 8px 0; }
.quiet, dt, th { color: var(--quiet); font-size: 13px; }
.verdict, .warnings { border-left: 5px solid; border-radius: 4px; padding: 10px 14px; margin: 10px 0; }
.verdict.ok { border-color: var(--good); background: #e9f7ef; }
.verdict.partial { border-color: #d9480f; background: #ffe3d1; }
.verdict.failed { border-color: var(--bad); background: #fdecef; }
.warnings { border-color: #d98e04; background: #fff6e0; max-height: 22em; overflow-y: auto; }
.warnings ul { margin: 0; padding-left: 18px; }
dl { display: grid; grid-template-columns: repeat(auto-fill, minmax(160px, 1fr)); gap: 10px 20px; }
dd { margin: 0; font-weight: 600; }
.map { position: relative; color: #dbe7f3; font-size: 12px; }
#map { display: block; width: 100%; min-height: 300px; max-height: 82vh; background: var(--map);
  border-radius: 6px; cursor: grab; user-select: none; touch-action: pan-y; --pixel: 55; }
#map.zoomed { touch-action: none; }
#map path { fill: none; stroke: currentColor; stroke-width: 1.3px; stroke-linecap: round;
  stroke-linejoin: round; vector-effect: non-scaling-stroke; }
#map .result path { stroke-width: 2px; }
#map .loops { stroke-width: 1px; stroke-linecap: butt; }
#map .ends { stroke-width: 6px; }
#map .lost .loops { stroke-width: 4px; }
#map .lost .ends { stroke-width: 9px; }
#map .grid { image-rendering: pixelated; }
#map .stations { stroke-width: 9px; }
#map text { transform: scale(var(--pixel)); font-size: 12px; fill: #fff; stroke: var(--map);
  stroke-width: 3px; paint-order: stroke; }
.tools { position: absolute; top: 8px; right: 8px; display: flex; gap: 4px; }
button { font: inherit; font-size: 15px; min-width: 34px; height: 32px; color: inherit; cursor: pointer;
  background: #22324a; border: 0; border-radius: 4px; }
#scale, #place { position: absolute; bottom: 10px; pointer-events: none; white-space: nowrap; }
#scale { left: 12px; border-bottom: 2px solid; text-align: center; }
#place { right: 12px; }
.legend { display: flex; flex-wrap: wrap; gap: 2px 18px; margin-top: 8px; }
.legend i { display: inline-block; width: 20px; height: 8px; margin: 0 6px 1px 3px; border-radius: 4px;
  border: 1px solid var(--map); }
.timeline { display: grid; grid-template-columns: 230px minmax(0, 1fr); gap: 4px 12px; align-items: center;
  font-size: 14px; padding-right: 12px; }
.timeline .name { line-height: 1.2; }
.timeline .name span { white-space: nowrap; }
.timeline svg { display: block; width: 100%; height: 16px; background: #f3f5f8; overflow: visible; }
.timeline .curve { height: 60px; margin-top: 4px; }
.timeline path { vector-effect: non-scaling-stroke; }
.timeline .rules { stroke: var(--rule); }
.timeline .marks { fill: currentColor; stroke: currentColor; stroke-width: 1.5px; }
.timeline .shade { fill: #f8d3da; }
.timeline .line { fill: none; stroke: #24507f; stroke-width: 1.4px; stroke-linecap: round;
  stroke-linejoin: round; }
.lane.good { color: var(--good); }
.lane.notable { color: #3468a0; }
.lane.doubtful { color: #d98e04; }
.lane.lost { color: var(--bad); }
.lane.past { color: #98a2b0; }
.axis { grid-column: -2; position: relative; height: 18px; color: var(--quiet); font-size: 12px; }
.axis span { position: absolute; transform: translateX(-50%); white-space: nowrap; }
.stretches td:nth-child(-n+3) { white-space: nowrap; }
@media (max-width: 640px) {
  dl { grid-template-columns: repeat(auto-fill, minmax(130px, 1fr)); }
  .timeline { grid-template-columns: minmax(0, 1fr); gap: 2px; }
  .timeline .name { margin-top: 6px; }
}
img { display: block; width: 100%; max-width: 640px; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-size: 14px; font-variant-numeric: tabular-nums;
  overflow-wrap: normal; }
th, td { text-align: left; vertical-align: top; padding: 4px 14px 4px 0; }
tr { border-bottom: 1px solid var(--rule); }
.loops :is(th, td):nth-child(4), :is(.timing, .plain) :is(th, td):nth-child(n+2) { text-align: right;
  white-space: nowrap; }
.accepted td:nth-child(3) { color: var(--good); }
.rejected td:nth-child(3) { color: var(--bad); }
.settings td:last-child { color: var(--quiet); min-width: 20em; }
.loops td:last-child:not(:empty) { min-width: 14em; }
.bar { display: block; height: 10px; margin-top: 6px; background: #3468a0; border-radius: 2px; }
.timing td:last-child { width: 22%; }
mark { background: #ffe9a8; font-weight: 600; padding: 0 3px; }
summary { cursor: pointer; font-weight: 600; padding: 5px 0; }
details details { margin-left: 16px; }
"""

SCRIPT = """
const map = document.getElementById('map');
if (map) {
  const view = map.viewBox.baseVal, whole = {width: view.width, height: view.height};
  const unit = Number(map.dataset.unit);
  const under = event => new DOMPoint(event.clientX, event.clientY)
    .matrixTransform(map.getScreenCTM().inverse());
  const hideCrowdedLabels = () => {
    const shown = [];
    for (const label of map.querySelectorAll('text')) {
      const a = label.getBoundingClientRect();
      const free = shown.every(
        b => a.left > b.right || b.left > a.right || a.top > b.bottom || b.top > a.bottom);
      label.setAttribute('opacity', Number(free));
      if (free) shown.push(a);
    }
  };
  const redraw = () => {
    view.x = Math.max(0, Math.min(view.x, whole.width - view.width));
    view.y = Math.max(0, Math.min(view.y, whole.height - view.height));
    const pixel = 1 / map.getScreenCTM().a, longest = 140 * pixel * unit;
    const power = 10 ** Math.floor(Math.log10(longest));
    const metres = power * [5, 2, 1].find(step => step * power <= longest * 1.001);
    const scale = document.getElementById('scale');
    scale.style.width = metres / unit / pixel + 'px';
    scale.textContent = Number(metres.toPrecision(1)) + ' m';
    map.style.setProperty('--pixel', pixel);
    map.classList.toggle('zoomed', view.width < whole.width);
    hideCrowdedLabels();
  };
  const zoom = (factor, at = {x: view.x + view.width / 2, y: view.y + view.height / 2}) => {
    const share = Math.max(1 / 64, Math.min(1, factor * view.width / whole.width));
    const change = share * whole.width / view.width;
    view.x = at.x - (at.x - view.x) * change;
    view.y = at.y - (at.y - view.y) * change;
    view.width = share * whole.width;
    view.height = share * whole.height;
    redraw();
  };
  let held = null;
  map.onpointerdown = event => { held = under(event); map.setPointerCapture(event.pointerId); };
  map.onpointerup = map.onpointercancel = () => { held = null; };
  map.onpointermove = event => {
    const at = under(event);
    const x = Number(map.dataset.left) + at.x * unit, y = Number(map.dataset.top) - at.y * unit;
    document.getElementById('place').textContent = `x ${x.toFixed(2)}, y ${y.toFixed(2)}`;
    if (held) { view.x += held.x - at.x; view.y += held.y - at.y; redraw(); }
  };
  map.ondblclick = event => zoom(0.5, under(event));
  map.addEventListener('wheel', event => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoom(Math.exp(Math.max(-40, Math.min(40, event.deltaY)) / 120), under(event));
  }, {passive: false});
  for (const button of document.querySelectorAll('[data-zoom]'))
    button.onclick = () => zoom(Number(button.dataset.zoom));
  for (const box of document.querySelectorAll('[data-layer]'))
    box.onchange = () => {
      document.getElementById(box.dataset.layer).style.display = box.checked ? '' : 'none';
      redraw();
    };
  addEventListener('resize', redraw);
  redraw();
}
"""
