//! A tree of bounding spheres, so that finding the tags in view costs what is in view.

use nalgebra::Vector3;

#[derive(Clone, Copy, Debug)]
pub struct Sphere {
    pub centre: Vector3<f64>,
    pub radius: f64,
}

#[derive(Clone, Debug)]
struct TreeNode {
    bounds: Sphere,
    /// The radius of the largest leaf below.
    largest: f64,
    /// The node after this one's descendants, in depth-first order.
    skip_to: usize,
    leaf: Option<usize>,
}

#[derive(Clone, Debug)]
pub struct SphereTree(Vec<TreeNode>);

#[derive(Clone, Copy)]
struct Leaf {
    index: usize,
    sphere: Sphere,
}

impl SphereTree {
    pub fn new(spheres: impl Iterator<Item = Sphere>) -> Self {
        let mut tree = Self(Vec::new());
        tree.grow(
            &mut spheres
                .enumerate()
                .map(|(index, sphere)| Leaf { index, sphere })
                .collect::<Vec<_>>(),
        );
        tree
    }

    fn grow(&mut self, leaves: &mut [Leaf]) {
        let Some(&Leaf { index, sphere: first }) = leaves.first() else { return };
        let (low, high) =
            leaves.iter().fold((first.centre, first.centre), |(low, high), Leaf { sphere, .. }| {
                (low.inf(&sphere.centre), high.sup(&sphere.centre))
            });
        let largest = leaves.iter().map(|Leaf { sphere, .. }| sphere.radius).fold(0.0, f64::max);
        let bounds =
            Sphere { centre: (low + high) / 2.0, radius: (high - low).norm() / 2.0 + largest };
        let node = self.0.len();
        self.0.push(TreeNode {
            bounds,
            largest,
            skip_to: 0,
            leaf: (leaves.len() == 1).then_some(index),
        });
        if leaves.len() > 1 {
            let axis = (high - low).imax();
            leaves.sort_by(|Leaf { sphere: a, .. }, Leaf { sphere: b, .. }| {
                a.centre[axis].total_cmp(&b.centre[axis])
            });
            let (near, far) = leaves.split_at_mut(leaves.len() / 2);
            self.grow(near);
            self.grow(far);
        }
        self.0[node].skip_to = self.0.len();
    }

    /// The leaves whose every ancestor passes `keep`, which is given a sphere around some leaves
    /// and the radius of the largest of them.
    pub fn search(&self, keep: impl Fn(&Sphere, f64) -> bool) -> impl Iterator<Item = usize> {
        let mut next = 0;
        std::iter::from_fn(move || {
            loop {
                let node = self.0.get(next)?;
                let kept = keep(&node.bounds, node.largest);
                next = if kept { next + 1 } else { node.skip_to };
                if kept && node.leaf.is_some() {
                    return node.leaf;
                }
            }
        })
    }
}
