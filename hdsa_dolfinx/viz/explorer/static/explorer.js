// The little that the page does without asking the server.
window.hdsa = {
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

  // Follow a slider with one request at a time, so that a slow server skips places and never lags.
  async slide(trigger, name, place) {
    const waiting = this.drafts[name] != null;
    this.drafts[name] = place;
    if (waiting) return;
    try {
      for (let sent; sent !== this.drafts[name]; ) await trigger("choose", [name, (sent = this.drafts[name])]);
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
