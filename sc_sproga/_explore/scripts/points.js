/** Drawing discs straight into pixels, which is many times faster than a canvas's own arcs. */

export class Pixels {
  /** @type {Map<number, {offsets: number[], cover: number[], reach: number}>} */
  discs = new Map();

  /** @param {number} width @param {number} height */
  constructor(width, height) {
    this.image = new ImageData(width, height);
    this.words = new Uint32Array(this.image.data.buffer);
  }

  clear() {
    this.words.fill(0xffffffff);
  }

  /**
   * The pixels of a disc, and how much of each it covers, out of 256.
   * @param {number} radius
   */
  disc(radius) {
    let disc = this.discs.get(radius);
    if (!disc) {
      disc = { offsets: [], cover: [], reach: Math.ceil(radius) };
      for (let dy = -disc.reach; dy <= disc.reach; dy++) {
        for (let dx = -disc.reach; dx <= disc.reach; dx++) {
          const cover = Math.min(radius + 0.5 - Math.hypot(dx, dy), 1);
          if (cover < 0.05) continue;
          disc.offsets.push(dy * this.image.width + dx);
          disc.cover.push(Math.round(256 * cover));
        }
      }
      this.discs.set(radius, disc);
    }
    return disc;
  }

  /**
   * The disc must lie inside the image.
   * @param {number} x
   * @param {number} y
   * @param {ReturnType<Pixels["disc"]>} disc
   * @param {number} color From `packed`.
   */
  stamp(x, y, { offsets, cover }, color) {
    const { words } = this;
    const [middle, redBlue, green] = [
      (y | 0) * this.image.width + (x | 0),
      color & 0xff00ff,
      color & 0xff00,
    ];
    for (let k = 0; k < offsets.length; k++) {
      const place = middle + offsets[k];
      const own = cover[k];
      const old = words[place];
      words[place] =
        0xff000000 |
        (((redBlue * own + (old & 0xff00ff) * (256 - own)) >>> 8) & 0xff00ff) |
        (((green * own + (old & 0xff00) * (256 - own)) >>> 8) & 0xff00);
    }
  }
}

/**
 * A colour as one pixel.
 * @param {number[]} channels
 * @param {number} strength 1 is full, 0 white.
 */
export function packed(channels, strength = 1) {
  const [red, green, blue] = channels.map((value) => Math.round(255 + (value - 255) * strength));
  return (blue << 16) | (green << 8) | red;
}
