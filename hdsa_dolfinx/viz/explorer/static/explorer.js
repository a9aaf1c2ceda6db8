// The page's side of its talk with the server, and the little that it does without asking.
window.hdsa = {
  // This tab's drawing, in a list that is empty until the first has come.
  pages: Vue.shallowRef([]),
  tab: Math.random().toString(36).slice(2),
  views: {},
  // Text that is still being typed, or a slider that is being dragged, which a redraw must not replace.
  drafts: {},
  axisColours: { x: [0.84, 0.15, 0.16], y: [0.17, 0.63, 0.17], z: [0.12, 0.47, 0.71] },
  // The wheel is left to scroll the notebook around the page.
  flatMouse: [
    { button: 1, action: "Pan" },
    { button: 3, action: "Zoom" },
    { button: 1, action: "Zoom", control: true },
  ],
  solidMouse: [
    { button: 1, action: "Rotate" },
    { button: 1, action: "Pan", shift: true },
    { button: 3, action: "Zoom" },
    { button: 1, action: "Zoom", control: true },
  ],

  asLink: (toml) => `data:application/toml;charset=utf-8,${encodeURIComponent(toml)}`,

  open(trigger) {
    this.trigger = trigger;
    this.act("open");
  },

  // The server answers each action with the entries of this tab's drawing that have changed.
  async act(name, ...values) {
    const { hdsa } = window;
    const { next, ...changed } = await hdsa.trigger("act", [hdsa.tab, name, ...values]);
    if (Object.keys(changed).length) hdsa.pages.value = [{ act: hdsa.act, ...hdsa.pages.value[0], ...changed }];
    await Vue.nextTick();
    if (next) hdsa[next]();
  },

  // Send what is still being typed. The server calls for `action` once that has been solved.
  settle(action) {
    if (document.activeElement.matches("input")) document.activeElement.blur();
    this.act("settle", action);
  },

  export() {
    const link = { href: this.asLink(this.pages.value[0].toml), download: "hyperparameters.toml" };
    Object.assign(document.createElement("a"), link).click();
  },

  // Follow a slider with one request at a time, so that a slow server skips places and never lags.
  async slide(name, place) {
    const waiting = this.drafts[name] != null;
    this.drafts[name] = place;
    if (waiting) return;
    try {
      for (let sent; sent !== this.drafts[name]; ) await this.act("choose", name, (sent = this.drafts[name]));
    } finally {
      this.drafts[name] = null;
    }
  },

  // The last page stands outside trame's, which goes when the server does.
  finish() {
    const last = document.getElementById("farewell").cloneNode(true);
    last.hidden = false;
    document.getElementById("farewell").removeAttribute("id");
    for (const element of document.body.children) element.style.display = "none";
    document.body.append(last);
    // The server may stop before it replies.
    this.act("finish").catch(() => null);
  },

  // Fill a view with its shape, which the server has turned to face this camera.
  fit(slot, shape) {
    const view = this.views[slot];
    if (!view || !shape) return;
    const { clientWidth, clientHeight } = view.$el;
    const [across, up] = shape.reach;
    view.setCamera({
      position: [0, 0, 3],
      focalPoint: [0, 0, 0],
      centerOfRotation: [0, 0, 0],
      viewUp: [0, 1, 0],
      parallelProjection: true,
      parallelScale: 1.05 * Math.max(up, (across * clientHeight) / Math.max(clientWidth, 1)),
    });
  },
};
