// The viewer of a subject's report. reports/viewer.py packs what it shows.
"use strict";

const SIDE = 560; // of a canvas, in the units in which it is drawn
const ENDS = ["LR", "PA", "IS"];
const UNFOLLOWED = [115, 115, 115];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const ZOOMS = { "+": 1, "=": 1, "-": -1 };

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const clamp = (x, low, high) => Math.min(Math.max(x, low), high);
const moved = (affine, point) => affine.map((row) => dot(row, point) + row[3]);
const css = (colour) => `rgb(${colour.map(Math.round)})`;

function directionColour(axis) {
  const largest = Math.max(...axis.map(Math.abs)) || 1;
  return axis.map((x) => 51 + (204 * Math.abs(x)) / largest);
}

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

async function unpack(text) {
  const raw = atob(text), packed = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) packed[i] = raw.charCodeAt(i);
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const width = bytes[0], numbers = new Int32Array((bytes.length - 1) / width);
  for (let i = 0; i < numbers.length; i++) {
    let folded = 0;
    for (let plane = 0; plane < width; plane++) folded |= bytes[1 + plane * numbers.length + i] << (8 * plane);
    numbers[i] = (folded >>> 1) ^ -(folded & 1);
  }
  return numbers;
}

function summed(numbers, stride) {
  for (let i = stride; i < numbers.length; i++) numbers[i] += numbers[i - stride];
  return numbers;
}

// --- A scan's fibres, and the value that colours them.

class Fibres {
  static async load(data) {
    const scan = Object.assign(new Fibres(), data);
    for (const name of ["counts", "background", "axes", "lengths"]) scan[name] = await unpack(data[name]);
    for (const value of scan.values) value.numbers = await Promise.all(value.numbers.map(unpack));
    for (const bundle of scan.bundles) {
      bundle.points = summed(await unpack(bundle.points), 3);
      bundle.fibres = summed(await unpack(bundle.fibres), 1);
    }
    scan.first = new Int32Array(scan.counts.length + 1);
    scan.counts.forEach((count, voxel) => (scan.first[voxel + 1] = scan.first[voxel] + Math.max(count, 0)));
    return scan;
  }

  voxel([x, y, z]) {
    return (x * this.shape[1] + y) * this.shape[2] + z;
  }

  within(place) {
    const voxel = this.voxel(place);
    return Array.from({ length: Math.max(this.counts[voxel], 0) }, (_, n) => this.first[voxel] + n);
  }

  axis(fibre) {
    return [0, 1, 2].map((i) => this.axes[3 * fibre + i] / this.levels);
  }

  colour(fibre) {
    if (!this.value) return directionColour(this.axis(fibre));
    const { numbers, decimals, limits: [low, high], colours } = this.value;
    const share = (numbers[0][fibre] / 10 ** decimals - low) / (high - low);
    return colours[Math.round(clamp(share, 0, 1) * (colours.length - 1))];
  }

  // The value, and its interval if it has one.
  texts({ numbers: [median, down, asymmetry], decimals }, fibre) {
    const text = (whole) => (whole / 10 ** decimals).toFixed(Math.max(decimals, 0));
    const ends = down && [down[fibre], asymmetry[fibre] - down[fibre]].map((step) => text(median[fibre] + step));
    return [text(median[fibre]), ends ? `(${ends.join(" to ")})` : ""];
  }

  reading(fibre) {
    return this.value ? `${this.value.label}: ${this.texts(this.value, fibre).join(" ")}` : "";
  }
}

// --- What both canvases share.

class Panel {
  constructor(canvas, scan) {
    Object.assign(this, { canvas, scan, context: canvas.getContext("2d") });
    canvas.width = canvas.height = Math.round(SIDE * clamp(devicePixelRatio, 1.5, 2));
    this.context.scale(canvas.width / SIDE, canvas.width / SIDE);
    let last = null;
    const place = (event) => [event.offsetX, event.offsetY].map((x) => (x * SIDE) / canvas.clientWidth);
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      this.point((last = place(event)));
    };
    canvas.onpointerup = canvas.onpointercancel = () => (last = null);
    canvas.onpointermove = (event) => {
      const now = place(event);
      if (!last) return this.point(now);
      this.drag(now[0] - last[0], last[1] - now[1]);
      last = now;
    };
    canvas.onkeydown = (event) => {
      if (!(event.ctrlKey || event.metaKey || event.altKey) && this.press(event.key)) event.preventDefault();
    };
  }

  // At most once for each frame.
  redraw() {
    this.frame ||= requestAnimationFrame(() => {
      this.frame = 0;
      this.draw();
    });
  }

  // The letters of both ends of an axis, which runs this way (right, up) on the page.
  markEnds(axis, way) {
    const { context } = this, reach = (SIDE / 2 - 12) / Math.max(...way.map(Math.abs));
    Object.assign(context, { font: "15px sans-serif", textAlign: "center", textBaseline: "middle" });
    [-reach, reach].forEach((far, end) => {
      const x = SIDE / 2 + far * way[0], y = SIDE / 2 - far * way[1];
      context.fillStyle = "#000a";
      context.fillRect(x - 9, y - 10, 18, 18);
      context.fillStyle = "#fff";
      context.fillText(ENDS[axis][end], x, y);
    });
  }
}

// --- A slice of sticks, and the table of the voxel at the cursor.

class Slice extends Panel {
  constructor(root, scan) {
    super(root.querySelector("canvas.slice"), scan);
    const columns = [0, 1, 2].map((axis) => scan.toScanner.map((row) => row[axis]));
    this.spacing = columns.map((column) => Math.hypot(...column));
    this.units = columns.map((column, axis) => column.map((x) => x / this.spacing[axis]));
    Object.assign(this, { root, cursor: scan.cursor, pointed: 0, picture: document.createElement("canvas") });
    for (const name of ["plane", "slice", "zoom"]) this[name] = root.querySelector(`[name=${name}]`);
    this.plane.value = scan.normal;
    this.zoom.value = 0;
    this.plane.oninput = this.zoom.oninput = () => this.frameCursor();
    this.slice.oninput = () => this.step(this.normal, this.slice.value - this.cursor[this.normal]);
    let rolled = 0; // a touchpad sends many small turns
    this.canvas.onwheel = (event) => {
      const by = -Math.sign(event.deltaY), next = this.cursor[this.normal] + by;
      if (event.ctrlKey || next < 0 || next >= scan.shape[this.normal]) return;
      event.preventDefault();
      if ((rolled += event.deltaMode ? Infinity : Math.abs(event.deltaY)) < 30) return;
      rolled = 0;
      this.step(this.normal, by);
    };
    this.frameCursor();
  }

  frameCursor() {
    const { shape } = this.scan;
    this.normal = Number(this.plane.value);
    this.inPlane = [0, 1, 2].filter((axis) => axis !== this.normal);
    const largest = Math.max(...this.inPlane.map((axis) => shape[axis] * this.spacing[axis]));
    this.cell = this.inPlane.map((axis) => (this.spacing[axis] * SIDE * 1.5 ** this.zoom.value) / largest);
    this.slice.max = shape[this.normal] - 1;
    this.centreOn(this.inPlane.map((axis) => this.cursor[axis] + 0.5));
  }

  centreOn(middle) {
    this.middle = this.inPlane.map((axis, i) => {
      const size = this.scan.shape[axis], half = Math.min(SIDE / 2 / this.cell[i], size / 2);
      return clamp(middle[i], half, size - half);
    });
    this.refresh();
  }

  refresh() {
    this.stale = true;
    this.describe();
  }

  step(axis, by) {
    this.cursor[axis] = clamp(this.cursor[axis] + by, 0, this.scan.shape[axis] - 1);
    this.pointed = 0;
    if (this.centre(this.cursor).some((x) => x < 0 || x > SIDE)) this.frameCursor();
    else if (axis === this.normal) this.refresh();
    else this.describe();
  }

  press(key) {
    if (key in ARROWS) ARROWS[key].forEach((by, i) => by && this.step(this.inPlane[i], by));
    else if (key === "PageUp" || key === "PageDown") this.step(this.normal, key === "PageUp" ? 1 : -1);
    else if (key === " ") {
      this.pointed = (this.pointed + 1) % (this.scan.within(this.cursor).length || 1);
      this.describe();
    } else if (key in ZOOMS) {
      this.zoom.value = Number(this.zoom.value) + ZOOMS[key];
      this.frameCursor();
    } else return false;
    return true;
  }

  drag(right, up) {
    this.centreOn([right, up].map((by, i) => this.middle[i] - by / this.cell[i]));
  }

  // Of a voxel, on the canvas.
  centre(place) {
    return this.inPlane.map((axis, i) => SIDE / 2 + (i ? -1 : 1) * (place[axis] + 0.5 - this.middle[i]) * this.cell[i]);
  }

  // From the middle of a stick to its tip, on the canvas.
  arm(fibre) {
    const reach = ((this.scan.lengths[fibre] / this.scan.levels) * Math.min(...this.cell)) / 2;
    return this.inPlane.map((axis, i) => (i ? -reach : reach) * dot(this.scan.axis(fibre), this.units[axis]));
  }

  point(at) {
    const place = [...this.cursor];
    this.inPlane.forEach((axis, i) => {
      place[axis] = Math.floor(this.middle[i] + ((i ? -1 : 1) * (at[i] - SIDE / 2)) / this.cell[i]);
    });
    if (place.some((index, axis) => index < 0 || index >= this.scan.shape[axis])) return;
    const [x, y] = this.centre(place).map((middle, i) => at[i] - middle);
    const distances = this.scan.within(place).map((fibre) => {
      const [u, v] = this.arm(fibre), along = clamp((x * u + y * v) / (u * u + v * v || 1), -1, 1);
      return Math.hypot(x - along * u, y - along * v);
    });
    this.cursor = place;
    this.pointed = Math.max(distances.indexOf(Math.min(...distances)), 0);
    this.describe();
  }

  describe() {
    const { scan, root, cursor } = this, fibres = scan.within(cursor), stored = moved(scan.toStored, cursor);
    const mm = moved(scan.toScanner, cursor).map((x) => x.toFixed(1));
    let what = scan.counts[scan.voxel(cursor)] < 0 ? "not fitted" : "no fibre";
    if (fibres.length) what = `fibre ${this.pointed + 1} of ${fibres.length}`;
    const reading = root.querySelector(".fibre");
    reading.textContent = `Voxel (${stored.join(", ")}) at (${mm.join(", ")}) mm, ${what}. `;
    if (fibres.length) add(add(reading, "div"), "b", scan.reading(fibres[this.pointed]));
    this.slice.value = cursor[this.normal];
    root.querySelector(".index").textContent = stored[scan.toStored.findIndex((row) => row[this.normal])];

    const table = root.querySelector("tbody"), marked = (n) => (n === this.pointed ? "pointed" : "");
    table.replaceChildren();
    const head = add(table, "tr");
    add(head, "th", scan.values.some((value) => value.caveats.length) ? "* has a caveat" : "");
    fibres.forEach((fibre, n) => {
      add(add(head, "th", `Fibre ${n + 1} `, marked(n)), "span", "■").style.color = css(scan.colour(fibre));
    });
    for (const value of scan.values) {
      const row = add(table, "tr", "", value === scan.value ? "chosen" : "");
      add(row, "th", value.label + (value.caveats.length ? "\u00a0*" : ""));
      fibres.forEach((fibre, n) => {
        const [median, interval] = scan.texts(value, fibre);
        add(add(row, "td", `${median} `, marked(n)), "span", interval);
      });
    }
    this.redraw();
  }

  stroke(context, place, fibre, colour, widening = 0) {
    const [x, y] = this.centre(place), [u, v] = this.arm(fibre);
    context.lineWidth = Math.min(0.27 * Math.min(...this.cell), 7) + widening;
    context.lineCap = "round";
    context.strokeStyle = colour;
    context.beginPath();
    context.moveTo(x - u - 0.01, y - v); // seen end-on, it is a dot
    context.lineTo(x + u + 0.01, y + v);
    context.stroke();
  }

  // The slice without the cursor, which changes far less often.
  paint() {
    const { scan, picture, cell: [width, height], inPlane: [across, up] } = this;
    picture.width = picture.height = this.canvas.width;
    const context = picture.getContext("2d"), places = [];
    context.scale(picture.width / SIDE, picture.width / SIDE);
    context.fillRect(0, 0, SIDE, SIDE);
    for (let i = 0; i < scan.shape[across]; i++) {
      for (let j = 0; j < scan.shape[up]; j++) {
        const place = Object.assign([...this.cursor], { [across]: i, [up]: j }), [x, y] = this.centre(place);
        if (x < -width || x > SIDE + width || y < -height || y > SIDE + height) continue;
        context.fillStyle = css(Array(3).fill((107 * scan.background[scan.voxel(place)]) / scan.levels));
        context.fillRect(x - width / 2, y - height / 2 - 0.5, width + 0.5, height + 1);
        places.push(place);
      }
    }
    for (const place of places) {
      for (const fibre of scan.within(place)) this.stroke(context, place, fibre, css(scan.colour(fibre)));
    }
    this.stale = false;
  }

  draw() {
    const { context, cursor, cell: [width, height] } = this, [x, y] = this.centre(cursor);
    if (this.stale) this.paint();
    context.drawImage(this.picture, 0, 0, SIDE, SIDE);
    Object.assign(context, { strokeStyle: "#fff", lineWidth: 1 });
    context.strokeRect(x - width / 2 - 1, y - height / 2 - 1, width + 2, height + 2);
    const fibre = this.scan.within(cursor)[this.pointed];
    if (fibre !== undefined) {
      this.stroke(context, cursor, fibre, "#fff", Math.min(width / 8, 3));
      this.stroke(context, cursor, fibre, css(this.scan.colour(fibre)));
    }
    this.inPlane.forEach((axis, i) => this.markEnds(axis, [1 - i, i]));
  }
}

// --- Bundles in 3D. Each pixel keeps the nearest step of any streamline, which also tells what is pointed at.

class Bundles extends Panel {
  constructor(root, scan) {
    super(root.querySelector("canvas.bundles"), scan);
    Object.assign(this, { azimuth: 90, elevation: 0, zoom: 1, steps: [], outline: [] });
    this.reading = root.querySelector(".bundle");
    this.names = root.querySelector(".names");
    this.names.oninput = () => this.redraw();
    root.querySelector("[name=all]").onclick = () => {
      this.names.selectedIndex = -1;
      this.redraw();
    };
    scan.bundles.forEach(({ counts, points, fibres }, bundle) => {
      const at = (row) => [0, 1, 2].map((i) => points[3 * row + i] / 10);
      let row = 0, step = 0;
      for (const count of counts) {
        for (let start = at(row++), n = 1; n < count; n++) {
          const end = at(row++), way = end.map((x, i) => x - start[i]);
          this.steps.push({ bundle, start, way, fibre: fibres[step++] });
          start = end;
        }
      }
    });
    const [, rows, layers] = scan.shape;
    scan.counts.forEach((count, voxel) => {
      const edge = [1, layers, rows * layers].some((by) => !(scan.counts[voxel - by] >= 0 && scan.counts[voxel + by] >= 0));
      const place = [Math.floor(voxel / layers / rows), Math.floor(voxel / layers) % rows, voxel % layers];
      if (count >= 0 && edge) this.outline.push(moved(scan.toScanner, place));
    });
    this.middle = moved(scan.toScanner, scan.shape.map((size) => (size - 1) / 2));
    const far = (point) => Math.hypot(...point.map((x, i) => x - this.middle[i]));
    this.radius = [...this.outline, ...this.steps.map((step) => step.start)].reduce((most, point) => Math.max(most, far(point)), 0);
    this.voxelSize = Math.max(...[0, 1, 2].map((axis) => Math.hypot(...scan.toScanner.map((row) => row[axis]))));
    this.image = this.context.createImageData(this.canvas.width, this.canvas.width);
    this.depths = new Float32Array(this.canvas.width ** 2);
    this.owners = new Int32Array(this.canvas.width ** 2).fill(-1);
  }

  refresh() {
    for (const step of this.steps) {
      if (!this.scan.value) step.colour = directionColour(step.way);
      else step.colour = step.fibre < 0 ? UNFOLLOWED : this.scan.colour(step.fibre);
    }
    this.reading.textContent = "Point at a bundle for its name.";
    this.redraw();
  }

  drag(right, up) {
    this.azimuth -= right / 2;
    this.elevation = clamp(this.elevation - up / 2, -90, 90);
    this.redraw();
  }

  press(key) {
    if (key in ZOOMS) this.zoom = clamp(this.zoom * 1.25 ** ZOOMS[key], 0.5, 4);
    else if (!(key in ARROWS)) return false;
    this.drag(...(ARROWS[key] ?? [0, 0]).map((by) => 30 * by));
    return true;
  }

  point(at) {
    const size = this.canvas.width, [x, y] = at.map((own) => Math.floor((own * size) / SIDE));
    const step = this.steps[this.owners[y * size + x]];
    this.reading.textContent = step ? this.scan.bundles[step.bundle].name : "";
    if (step) add(add(this.reading, "div"), "b", step.fibre < 0 ? "It follows no fibre here." : this.scan.reading(step.fibre));
  }

  // The page's right, its top and the way to the eye, in scanner space.
  camera() {
    const [a, e] = [this.azimuth, this.elevation].map((degrees) => (degrees * Math.PI) / 180), { sin, cos } = Math;
    return [[-cos(a), -sin(a), 0], [sin(a) * sin(e), -cos(a) * sin(e), cos(e)], [-sin(a) * cos(e), cos(a) * cos(e), sin(e)]];
  }

  draw() {
    const { depths, owners, steps } = this, size = this.canvas.width, camera = this.camera();
    const scale = (this.zoom * size) / 2 / (this.radius + this.voxelSize);
    const [right, down, eye] = camera.map((row, i) => row.map((x) => (i === 1 ? -scale : scale) * x));
    const [x0, y0] = [right, down].map((row) => size / 2 - dot(row, this.middle));
    const pixels = new Uint32Array(this.image.data.buffer).fill(0xff000000), blot = Math.ceil(0.75 * scale * this.voxelSize);
    for (const point of this.outline) {
      const x = Math.round(x0 + dot(right, point)), y = Math.round(y0 + dot(down, point));
      for (let row = Math.max(y - blot, 0); row < Math.min(y + blot, size); row++) {
        pixels.fill(0xff27201b, row * size + clamp(x - blot, 0, size), row * size + clamp(x + blot, 0, size));
      }
    }
    depths.fill(-Infinity);
    owners.fill(-1);
    const shown = [...this.names.options].map((option) => option.selected || this.names.selectedIndex < 0);
    const reach = Math.round(clamp((this.zoom * size) / 600, 1, 3));
    steps.forEach(({ bundle, start, way }, index) => {
      if (!shown[bundle]) return;
      const x = x0 + dot(right, start), y = y0 + dot(down, start), z = dot(eye, start);
      const u = dot(right, way), v = dot(down, way), w = dot(eye, way);
      const level = Math.abs(u) > Math.abs(v), across = level ? size : 1, count = Math.ceil(Math.abs(level ? u : v)) || 1;
      for (let n = 0; n <= count; n++) {
        const share = n / count, column = Math.round(x + share * u), row = Math.round(y + share * v), depth = z + share * w;
        if (column < reach || row < reach || column >= size - reach || row >= size - reach) continue;
        for (let side = -reach, pixel = row * size + column - reach * across; side <= reach; side++, pixel += across) {
          if (depth > depths[pixel]) {
            depths[pixel] = depth;
            owners[pixel] = index;
          }
        }
      }
    });
    // What lies just behind another streamline is darkened, which sets them apart.
    const { data } = this.image, gap = reach + 1, drop = size / 40;
    for (let pixel = gap * size; pixel < owners.length - gap * size; pixel++) {
      if (owners[pixel] < 0) continue;
      const nearest = Math.max(depths[pixel - gap], depths[pixel + gap], depths[pixel - gap * size], depths[pixel + gap * size]);
      const light = 1 - 0.6 * clamp((nearest - depths[pixel]) / drop, 0, 1), { colour } = steps[owners[pixel]];
      for (let i = 0; i < 3; i++) data[4 * pixel + i] = light * colour[i];
    }
    this.context.putImageData(this.image, 0, 0);
    for (const axis of [0, 1, 2]) {
      const way = [camera[0][axis], camera[1][axis]];
      if (Math.hypot(...way) > 0.6) this.markEnds(axis, way);
    }
  }
}

// --- The choice of colours, and the start.

async function start(root) {
  const scan = await Fibres.load(JSON.parse(root.dataset.scan)), find = (selector) => root.querySelector(selector);
  const panels = [new Slice(root, scan), ...(scan.bundles.length ? [new Bundles(root, scan)] : [])];
  const choice = find("[name=value]"), limits = [find("[name=low]"), find("[name=high]")];
  for (const value of scan.values) {
    add(choice, "option", value.label).value = value.name;
    value.limits = value.limits.map((limit) => Number(limit.toFixed(Math.max(value.decimals, 0))));
    if (value.limits[0] === value.limits[1]) value.limits[1] += 10 ** -value.decimals;
  }
  choice.oninput = () => {
    const value = (scan.value = scan.values[choice.selectedIndex - 1]);
    find(".scale").hidden = !value;
    find(".directions").hidden = Boolean(value);
    find(".caveats").replaceChildren();
    for (const text of (value ?? scan).caveats) add(find(".caveats"), "li", text);
    if (value) find(".bar").style.background = `linear-gradient(to right, ${value.colours.map(css)})`;
    limits.forEach((input, end) => (input.value = value?.limits[end] ?? ""));
    panels.forEach((panel) => panel.refresh());
  };
  // A range that runs backwards is put back, so that the numbers always tell the colours.
  limits[0].onchange = limits[1].onchange = () => {
    const [low, high] = limits.map((input) => input.valueAsNumber);
    if (low < high) scan.value.limits = [low, high];
    choice.oninput();
  };
  choice.oninput();
  root.dataset.state = "ready";
}

for (const root of document.querySelectorAll(".viewer")) {
  start(root).catch((error) => {
    root.dataset.state = "failed";
    root.querySelector(".fallback").append(` (${error})`);
  });
}
