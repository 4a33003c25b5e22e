// How a point is drawn. The states differ in shape too, for readers who cannot tell the colours.

function disc(radius, paint) {
  return (pen, x, y) => {
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.lineWidth = 1.3;
    pen[paint]();
  };
}

function cross(pen, x, y) {
  pen.beginPath();
  for (const side of [-3, 3]) {
    pen.moveTo(x - 3, y - side);
    pen.lineTo(x + 3, y + side);
  }
  pen.lineWidth = 1.3;
  pen.stroke();
}

const MARKS = {
  hidden: disc(2, "fill"),
  failed: cross,
  unchecked: disc(1.5, "fill"),
  infeasible: disc(2.5, "stroke"),
  feasible: disc(2.6, "fill"),
  front: (pen, x, y) => pen.fillRect(x - 3, y - 3, 6, 6),
  crowded: (pen, x, y) => pen.fillRect(x - 1, y - 1, 2, 2),
  beyond: (pen, x, y) => pen.fillRect(x - 0.75, y - 4, 1.5, 8),
};
