!> Entry points for the run loop, the line search, the hull test and momentum. See core.pyf.in.
module bind_search
  use, intrinsic :: iso_c_binding, only: c_int
  use tiling, only: wp, ip, byte
  use kernels, only: euclidean_norm, inner_product
  use box, only: bounds, projected_sizes
  use search_path, only: path_sums, place_trial, measure_trial
  use apqp, only: shortest_in_hull
  use momentum, only: step_rule, step_sums, take_step, measure_drift
  implicit none (type, external)
  private
  public :: vector_norm, dot_vectors, trial_point, measure_step, projected_norms, hull_weights
  public :: momentum_step, momentum_drift

contains

  subroutine vector_norm(n, u, norm) bind(c)
    integer(ip), intent(in) :: n
    real(wp), intent(in) :: u(n)
    real(wp), intent(out) :: norm

    norm = euclidean_norm(u)
  end subroutine vector_norm

  subroutine dot_vectors(n, u, v, total) bind(c)
    integer(ip), intent(in) :: n
    real(wp), intent(in) :: u(n), v(n)
    real(wp), intent(out) :: total

    total = inner_product(u, v)
  end subroutine dot_vectors

  subroutine trial_point(n, stored, x, direction, step, box, threads, trial, change) bind(c)
    integer(ip), intent(in) :: n, stored
    real(wp), intent(in) :: x(n), direction(n), step
    real(wp), target, intent(in) :: box(stored, 2)
    integer(c_int), intent(in) :: threads
    real(wp), intent(out) :: trial(n), change

    call place_trial(x, direction, step, bounds(box(:, 1), box(:, 2)), threads, trial, change)
  end subroutine trial_point

  subroutine measure_step(n, stored, x, g, trial, trial_g, direction, box, threads, predicted, &
                          curvature, length, slope) bind(c)
    integer(ip), intent(in) :: n, stored
    real(wp), intent(in) :: x(n), g(n), trial(n), trial_g(n), direction(n)
    real(wp), target, intent(in) :: box(stored, 2)
    integer(c_int), intent(in) :: threads
    real(wp), intent(out) :: predicted, curvature, length, slope
    type(path_sums) :: sums

    sums = measure_trial(x, g, trial, trial_g, direction, bounds(box(:, 1), box(:, 2)), threads)
    predicted = sums%predicted
    curvature = sums%curvature
    length = sqrt(sums%squares)
    slope = sums%slope
  end subroutine measure_step

  subroutine projected_norms(n, stored, x, g, box, euclidean, largest) bind(c)
    integer(ip), intent(in) :: n, stored
    real(wp), intent(in) :: x(n), g(n)
    real(wp), target, intent(in) :: box(stored, 2)
    real(wp), intent(out) :: euclidean, largest

    call projected_sizes(bounds(box(:, 1), box(:, 2)), x, g, euclidean, largest)
    euclidean = sqrt(euclidean)
  end subroutine projected_norms

  subroutine hull_weights(n, count, gradients, sides, weights) bind(c)
    integer(ip), intent(in) :: n, count
    real(wp), intent(in) :: gradients(n, count)
    integer(byte), intent(in) :: sides(n)
    real(wp), intent(out) :: weights(count)

    call shortest_in_hull(gradients, sides, weights)
  end subroutine hull_weights

  subroutine momentum_step(n, stored, vectors, x, g, box, threads, unit, beta, step, floor, &
                           mean_weight, cut_weight, next, level, gx, predicted, squares) bind(c)
    integer(ip), intent(in) :: n, stored
    real(wp), intent(inout) :: vectors(n, 5)
    real(wp), intent(in) :: x(n), g(n), unit, beta, step, floor, mean_weight, cut_weight
    real(wp), target, intent(in) :: box(stored, 2)
    integer(c_int), intent(in) :: threads
    real(wp), intent(out) :: next(n), level, gx, predicted, squares
    type(step_sums) :: sums

    sums = take_step(step_rule(unit, beta, step, floor, mean_weight, cut_weight), x, g, &
                     bounds(box(:, 1), box(:, 2)), threads, vectors, next)
    level = sums%level
    gx = sums%gx
    predicted = sums%predicted
    squares = sums%squares
  end subroutine momentum_step

  subroutine momentum_drift(n, vectors, mean, last_mean, last_move, floor, rate, move, cosine) &
      bind(c)
    integer(ip), intent(in) :: n
    real(wp), intent(inout) :: vectors(n, 5), last_move(n)
    real(wp), intent(in) :: mean(n), last_mean(n), floor, rate
    real(wp), intent(out) :: move(n), cosine

    call measure_drift(mean, last_mean, floor, rate, vectors, last_move, move, cosine)
  end subroutine momentum_drift

end module bind_search
