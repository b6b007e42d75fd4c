!> Subspace minimization (Byrd, Lu, Nocedal and Zhu 1995, section 5.1): the minimizer of the
!> model over the variables that the Cauchy point leaves free. With K (a, b) = U'(z + v),
!>
!>     d_F = inverse(theta W) (Y a - g) + S b,
!>
!> so the step costs one small system, and the pass of direction_pass.f90.
module subspace
  use tiling, only: wp, ip, byte, entry_at
  use limited_memory, only: compact_form, row_of_u, set_active
  use middle_matrix, only: middle_factors, factor_reduced, solve_middle, solve_all_free
  use update_pass, only: gradient_path, leaving, resting
  implicit none (type, external)
  private
  public :: minimize_on_subspace

contains

  !> The coefficients (a, b). If it `activates`, variables that the step would push out of the box
  !> from a bound are active too, and the system is solved again.
  subroutine minimize_on_subspace(form, path, activates, departures, right, solution, regular)
    type(compact_form), intent(inout) :: form
    type(gradient_path), intent(inout) :: path
    logical, intent(in) :: activates
    integer(ip), contiguous, intent(out) :: departures(:)
    real(wp), contiguous, intent(inout) :: right(:, :)
    real(wp), contiguous, intent(out) :: solution(:, :)
    logical, intent(out) :: regular
    !> Further solves after the first. Later ones change few variables.
    integer, parameter :: rounds = 3
    real(wp) :: row(size(right, 1), 2)
    integer(ip) :: count
    integer :: round
    logical :: any_active, changed

    call adopt_active_set(form, path, row, departures, count, any_active)
    call solve_subspace(form, any_active, right, solution, regular)
    do round = 1, rounds
      if (.not. (activates .and. regular)) exit
      call activate_outbound(form, path, departures(:count), solution, row, right, changed)
      if (.not. changed) exit
      call solve_subspace(form, .true., right, solution, regular)
    end do
  end subroutine minimize_on_subspace

  !> Make the active set that of the Cauchy point, and list the variables that leave a bound.
  subroutine adopt_active_set(form, path, row, departures, count, any_active)
    type(compact_form), intent(inout) :: form
    type(gradient_path), intent(in) :: path
    real(wp), contiguous, intent(out) :: row(:, :)
    integer(ip), contiguous, intent(out) :: departures(:)
    integer(ip), intent(out) :: count
    logical, intent(out) :: any_active
    integer(ip), parameter :: stretch = 128
    integer(ip) :: first, last, i
    logical :: differ

    count = 0
    any_active = .false.
    do first = 1, form%n, stretch
      last = min(form%n, first + stretch - 1)
      call compare_sets(last - first + 1, path%state(first:last), form%active(first:last), &
                        any_active, differ)
      if (.not. differ) cycle
      do i = first, last
        if (path%state(i) == form%active(i)) cycle
        if (iand(path%state(i), 1_byte) /= form%active(i)) then
          call set_active(form, i, form%active(i) == 0, row)
        end if
        if (path%state(i) == leaving) then
          count = count + 1
          departures(count) = i
        end if
      end do
    end do
  end subroutine adopt_active_set

  pure subroutine compare_sets(length, state, active, any_active, differ)
    integer(ip), intent(in) :: length
    integer(byte), intent(in) :: state(length), active(length)
    logical, intent(inout) :: any_active
    logical, intent(out) :: differ

    any_active = any_active .or. btest(iany(state), 0)
    differ = iany(ieor(state, active)) /= 0
  end subroutine compare_sets

  pure subroutine solve_subspace(form, any_active, right, solution, regular)
    type(compact_form), intent(in) :: form
    logical, intent(in) :: any_active
    real(wp), contiguous, intent(in) :: right(:, :)
    real(wp), contiguous, intent(out) :: solution(:, :)
    logical, intent(out) :: regular
    type(middle_factors) :: factors

    if (any_active .or. form%rank_one) then
      call factor_reduced(form, factors)
      regular = factors%regular
      if (regular) call solve_middle(form, factors, right, solution)
    else
      regular = .true.
      call solve_all_free(form, right, solution)
    end if
  end subroutine solve_subspace

  !> Make active each departing variable that the step would push out of the box after all.
  !> Clipping it instead would spoil the balance by which the other components follow a kink.
  subroutine activate_outbound(form, path, departures, solution, row, right, changed)
    type(compact_form), intent(inout) :: form
    type(gradient_path), intent(inout) :: path
    integer(ip), contiguous, intent(in) :: departures(:)
    real(wp), contiguous, intent(in) :: solution(:, :)
    real(wp), contiguous, intent(out) :: row(:, :)
    real(wp), contiguous, intent(inout) :: right(:, :)
    logical, intent(out) :: changed
    integer(ip) :: i, j

    changed = .false.
    do j = 1, size(departures, kind=ip)
      i = departures(j)
      if (path%state(i) /= leaving) cycle
      call row_of_u(form, i, row)
      ! The step has the sign of this difference, and -g points inward.
      if (sign(1.0_wp, path%g(i)) * (sum(row * solution) - path%g(i)) <= 0) cycle
      right = right + (entry_at(form%h, i) * path%g(i) / form%theta) * row
      path%state(i) = resting
      call set_active(form, i, .true., row)
      changed = .true.
    end do
  end subroutine activate_outbound

end module subspace
